import { Command, type ErrorOptions } from 'commander';
import { showText } from '../base/text.js';

/** Advice for the mistakes of those who are used to sshfs, by commander's error code. */
function hintFor(code: string | undefined, args: string[]): string | undefined {
  // Commander has taken the known options out of `args`, so the first option that is left is the unknown one.
  if (code === 'commander.unknownOption' && args.find((arg) => /^-./.test(arg)) === '-p')
    return 'for the port of ssh, give -o port=NUMBER';
  if (code === 'commander.unknownCommand' && args[0]?.includes(':'))
    return 'to mount it, run "jcfs mount SOURCE MOUNTPOINT"';
  return undefined;
}

/** A command that reports a wrong command line like any other error: in one line that starts with "jcfs: ". */
export class JcfsCommand extends Command {
  override createCommand(name?: string): Command {
    return new JcfsCommand(name);
  }

  override error(message: string, options?: ErrorOptions): never {
    const line = message
      .replace(/^error: /, '')
      .trim()
      .replaceAll('\n', ' ');
    const hint = hintFor(options?.code, this.args);
    return super.error(`jcfs: ${showText(hint ? `${line}: ${hint}` : line)}`, options);
  }
}

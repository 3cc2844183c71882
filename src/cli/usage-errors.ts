import { Command, type ErrorOptions } from 'commander';
import { showText } from '../base/text.js';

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
    return super.error(`jcfs: ${showText(line)}`, options);
  }
}

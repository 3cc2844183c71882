import { hasCode, messageOf, toFsError } from '../base/errors.js';
import { isDaemon, tellStarter } from './daemon.js';
import { warn } from './output.js';
import { buildProgram } from './program.js';

/**
 * Runs a command, and ends the process. `argumentsFor` is given the names of the commands, and returns the arguments
 * to parse, or undefined if there is nothing to do.
 */
export async function runCommand(argumentsFor: (commands: string[]) => string[] | undefined): Promise<void> {
  process.stdout.on('error', (error) => process.exit(hasCode(error, 'EPIPE') ? 0 : 1));
  try {
    const program = buildProgram();
    const args = argumentsFor(program.commands.map((command) => command.name()));
    if (args) await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    warn(messageOf(error));
    if (isDaemon) await tellStarter({ failure: messageOf(error), code: toFsError(error).code });
    process.exitCode = 1;
  }
  // fuse-native keeps the event loop alive for ever, so exit explicitly once the output has been written.
  process.stdout.write('', () => process.exit());
}

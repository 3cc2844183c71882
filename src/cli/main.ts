#!/usr/bin/env node
import { hasCode, messageOf } from '../base/errors.js';
import { isDaemon, tellStarter } from './daemon.js';
import { warn } from './output.js';
import { buildProgram } from './program.js';

process.stdout.on('error', (error) => process.exit(hasCode(error, 'EPIPE') ? 0 : 1));

try {
  await buildProgram().parseAsync();
} catch (error) {
  if (isDaemon) await tellStarter({ failure: messageOf(error) });
  else warn(messageOf(error));
  process.exitCode = 1;
}
// fuse-native never lets go of the event loop.
process.stdout.write('', () => process.exit());

#!/usr/bin/env node
/** The entry point of the jcfs command. */
import { expandMountArguments, isBareMount } from './mount-arguments.js';
import { runCommand } from './run.js';

await runCommand((commands) => {
  const args = process.argv.slice(2);
  if (args[0] === 'mount') return ['mount', ...expandMountArguments(args.slice(1))];
  return isBareMount(args, commands) ? ['mount', ...expandMountArguments(args)] : args;
});

#!/usr/bin/env node
/** The entry point of the jcfs command. */
import { expandMountArguments, fromHelperArguments } from './mount-arguments.js';
import { runCommand } from './run.js';

await runCommand((commands) => {
  const args = process.argv.slice(2);
  const [first = '', , third] = args;
  if (first === 'mount') return [first, ...expandMountArguments(args.slice(1))];
  // For the type fuse.jcfs, mount.fuse runs "jcfs SOURCE MOUNTPOINT -o OPTIONS".
  return third === '-o' && !commands.includes(first) ? fromHelperArguments(args) : args;
});

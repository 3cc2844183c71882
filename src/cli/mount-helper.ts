#!/usr/bin/env node
/** The entry point of mount.jcfs, which mount(8) runs for the type jcfs. */
import { fromHelperArguments } from './mount-arguments.js';
import { runCommand } from './run.js';

await runCommand(() => fromHelperArguments(process.argv.slice(2)));

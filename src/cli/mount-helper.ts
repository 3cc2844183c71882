#!/usr/bin/env node
import { fromHelperArguments } from './mount-arguments.js';
import { runCommand } from './run.js';

await runCommand(() => fromHelperArguments(process.argv.slice(2)));

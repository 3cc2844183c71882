import { ROOT, succeed } from '../support/processes.js';

/** Runs a script, named from this folder, in a process of its own, since tap's async hooks slow the simulation threefold. */
export const runScript = (name, ...args) =>
  succeed(process.execPath, [`${ROOT}test/simulation/${name}`, ...args], { env: { WORKERS: '1' }, timeoutMs: 600_000 });

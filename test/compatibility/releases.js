import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, succeed } from '../support/processes.js';

/** The releases that today's build must work with, oldest first. */
export const RELEASES = [{ name: '0.1.0', commit: 'fd42dbb96f2f1bb6c3ffe96cc445d3e37550426c' }];

/** Releases are built below the checkout, so that a release finds today's node_modules. */
const BUILDS = join(ROOT, '.tap/releases');

const BUILD = `git -C "$CHECKOUT" archive "$COMMIT" | tar -x
"$CHECKOUT/node_modules/.bin/tsc"
cd native-deps; npm exec --no -c 'node-gyp rebuild --loglevel=error'`;

/** Builds a release from the checkout's history, once for each version of Node, and resolves to its folder. */
export async function buildRelease({ commit }) {
  const folder = join(BUILDS, `${commit}-${process.versions.modules}`);
  if (existsSync(folder)) return folder;
  mkdirSync(BUILDS, { recursive: true });
  const unfinished = mkdtempSync(`${folder}-`);
  try {
    // npm's settings say where Node's headers are.
    const settings = Object.entries(process.env).filter(([name]) => /^npm_config_nodedir$/i.test(name));
    const env = { ...Object.fromEntries(settings), CHECKOUT: ROOT, COMMIT: commit };
    await succeed('bash', ['--norc', '-euo', 'pipefail', '-c', BUILD], { cwd: unfinished, env, timeoutMs: 300_000 });
    if (!existsSync(folder)) renameSync(unfinished, folder);
  } finally {
    rmSync(unfinished, { recursive: true, force: true });
  }
  return folder;
}

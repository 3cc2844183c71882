import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url)).slice(0, -1);
export const OUTPUT = join(ROOT, 'release');
export const WORK = join(OUTPUT, 'work');
export const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
/** Where the .deb puts jcfs. */
export const DEB_HOME = '/usr/lib/jcfs';

/** Each architecture by Node's name for it, with its names elsewhere. */
export const TARGETS = [
  { arch: 'x64', conda: 'linux-64', debian: 'amd64', triple: 'x86_64-linux-gnu' },
  { arch: 'arm64', conda: 'linux-aarch64', debian: 'arm64', triple: 'aarch64-linux-gnu' },
];

export async function run(program, args, options) {
  try {
    return (await promisify(execFile)(program, args, { maxBuffer: 1 << 26, ...options })).stdout;
  } catch (error) {
    if (error.code === 'ENOENT')
      throw new Error(`${program} is missing: docs/installing.md lists what a release needs`);
    throw new Error(`${program} failed:\n${error.stderr || error.stdout || error.message}`);
  }
}

/** Has `make` fill a folder of the work area, unless it has done so for the same inputs. Resolves to the folder. */
export async function cached(name, inputs, make) {
  const folder = join(WORK, name);
  const [stamp, hash] = [`${folder}.done`, createHash('sha256').update(JSON.stringify(inputs)).digest('hex')];
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === hash) return folder;
  console.log(`making ${name}`);
  for (const path of [stamp, folder]) rmSync(path, { recursive: true, force: true });
  mkdirSync(WORK, { recursive: true });
  await make(folder);
  writeFileSync(stamp, hash);
  return folder;
}

/** Copies `files`, which go from a name to a path, into a new folder of the work area. */
export function stage(name, files) {
  const folder = join(WORK, name);
  rmSync(folder, { recursive: true, force: true });
  for (const [inner, path] of files) {
    mkdirSync(dirname(join(folder, inner)), { recursive: true });
    copyFileSync(path, join(folder, inner));
  }
  return folder;
}

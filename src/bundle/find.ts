/** Chooses the controller to upload to a server: one that a release carries, or else a copy of the running jcfs. */
import { existsSync, readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { machine as ownMachine } from 'node:os';
import { join } from 'node:path';
import { FsError } from '../base/errors.js';
import { PACKAGE_ROOT } from '../base/native.js';
import type { Bundle, Platform } from '../styx/ssh-upload.js';
import { type Description, describeFiles, packFiles } from './pack.js';
import { runningFiles, runsOnMusl } from './running.js';

/** What Node 20 needs, and what the releases are built for. */
export const OLDEST_GLIBC = '2.28';
/** From what uname prints to Node's name for it, for the machines that have a release. */
const RELEASED: Partial<Record<string, string>> = { x86_64: 'x64', aarch64: 'arm64' };
/** The mount waits for the packing, and higher levels save little. */
const QUICK_COMPRESSION = 1;

function carried(arch: string): Bundle | undefined {
  const path = join(PACKAGE_ROOT, 'controllers', arch);
  if (!existsSync(`${path}.json`)) return undefined;
  const description = JSON.parse(readFileSync(`${path}.json`, 'utf8')) as Description;
  return { ...description, pack: () => readFile(`${path}.tar.gz`) };
}

function copyOfRunning(): Bundle {
  const files = runningFiles();
  return { ...describeFiles(files), pack: () => packFiles(files, QUICK_COMPRESSION) };
}

/** Throws if there is no controller for the platform. A C library that is not known is given a try. */
export function findBundle({ system, machine, libc }: Platform): Bundle {
  if (system !== 'Linux') throw new FsError('ENXIO', `it runs ${system}, and a controller needs Linux`);
  const [isMusl, glibc] = [/musl/.test(libc), /glibc (\d+\.\d+)/i.exec(libc)?.[1]];
  if (glibc !== undefined && glibc.localeCompare(OLDEST_GLIBC, 'en', { numeric: true }) < 0)
    throw new FsError('ENXIO', `it has glibc ${glibc}, and a controller needs ${OLDEST_GLIBC} or later`);
  const arch = isMusl ? undefined : RELEASED[machine];
  const isAlike = machine === ownMachine() && isMusl === runsOnMusl();
  const bundle = (arch === undefined ? undefined : carried(arch)) ?? (isAlike ? copyOfRunning() : undefined);
  if (bundle) return bundle;
  const remedy = arch === undefined ? '' : 'mount with a release of jcfs, which has, or ';
  throw new FsError(
    'ENXIO',
    `this jcfs has no controller for ${machine}${isMusl ? ' with musl' : ''}: ${remedy}build jcfs there`,
  );
}

/** The files from which the running jcfs makes a controller for a machine like its own. */
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { ADDON_PATH, native, PACKAGE_ROOT, PREBUILT_FOLDER } from '../base/native.js';
import { SYSTEM_PATH } from '../base/programs.js';
import { PREBUILT_SQLITE, sqliteBindingPath } from '../base/sqlite/open.js';
import { type Files, filesBelow, programFiles } from './files.js';

/** The server's own C library must be used, since it knows where the accounts are kept. */
const C_LIBRARY = /^(ld-|libc\.|lib(m|dl|pthread|rt|util|resolv)\.so)/;
/** A distribution's C++ library needs that distribution's C library or a later one, so the server's own is the better bet. */
const SYSTEM_CPP_LIBRARY = /^(\/usr)?\/lib.*\/lib(stdc\+\+|gcc_s)\.so/;

export const runsOnMusl = (): boolean => readFileSync('/proc/self/maps', 'latin1').includes('/ld-musl-');

function* installedNode(): Generator<[string, string]> {
  yield ['runtime/bin/node', process.execPath];
  const prefix = dirname(dirname(process.execPath));
  const licence = ['LICENSE', 'share/doc/nodejs/copyright'].map((name) => join(prefix, name)).find(existsSync);
  if (licence) yield ['runtime/licenses/nodejs/LICENSE', licence];
  const { stdout } = spawnSync('ldd', [process.execPath], { encoding: 'utf8', env: { PATH: SYSTEM_PATH } });
  for (const [, name = '', path = ''] of (stdout ?? '').matchAll(/^\s*([^/\s]+) => (\/.*) \(0x/gm))
    if (!C_LIBRARY.test(name) && !SYSTEM_CPP_LIBRARY.test(path)) yield [`runtime/system-lib/${name}`, path];
}

export function runningFiles(): Files {
  // Without the addon, a controller cannot serve.
  native();
  const [prebuilt, runtime] = [relative(PACKAGE_ROOT, PREBUILT_FOLDER), join(PACKAGE_ROOT, 'runtime')];
  return new Map([
    ...programFiles(PACKAGE_ROOT),
    [join(prebuilt, 'jcfs.node'), ADDON_PATH],
    [join(prebuilt, PREBUILT_SQLITE), sqliteBindingPath()],
    ...(process.execPath === join(runtime, 'bin/node') ? filesBelow(runtime, 'runtime') : installedNode()),
  ]);
}

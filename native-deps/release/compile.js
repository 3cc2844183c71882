/** Compiles the addon and SQLite for one architecture, with Debian's compiler and an old glibc. */
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { OLDEST_GLIBC } from '../../dist/bundle/find.js';
import { cached, ROOT, run } from './common.js';
import { hostNode, sysrootFor } from './conda.js';

/** The npm tarball has SQLite for these. src/base/sqlite/open.ts names them to the user. The archives carry the first. */
export const NODE_MAJORS = [20, 22, 24, 26];

const ADDON = join(ROOT, 'native-deps');
const SQLITE = join(ROOT, 'node_modules/better-sqlite3');
const SHIM = join(ADDON, 'release/old-glibc.h');
const COMMON = ['-O2', '-fPIC', '-pthread', '-D_LARGEFILE_SOURCE', '-D_FILE_OFFSET_BITS=64', '-DNDEBUG'];

const read = (path) => readFileSync(path, 'utf8');

/** The flags that make a compiler take glibc from the sysroot, and all else from where it usually does. */
async function sysrootFlags({ triple }, sysroot, language) {
  const listing = await run('sh', ['-c', `${triple}-gcc -x ${language} -E -v /dev/null 2>&1`]);
  const folders = listing.match(/^ \/\S+$/gm).map((line) => line.trim());
  const own = folders.filter((folder) => /\/c\+\+\/|\/gcc(-cross)?\/[^/]+\/\d+\/include$/.test(folder));
  const includes = [...own, join(sysroot, 'usr/include')].flatMap((folder) => ['-isystem', folder]);
  const libraries = ['lib64', 'usr/lib64'].map((folder) => `-L${join(sysroot, folder)}`);
  return [`--sysroot=${sysroot}`, '-nostdinc', ...includes, ...libraries, `-ffile-prefix-map=${ROOT}=.`];
}

/** Throws if a program or library needs a later glibc than a release promises. */
export async function checkGlibc(path) {
  for (const [, version] of (await run('readelf', ['--version-info', path])).matchAll(/Name: GLIBC_([\d.]+)/g))
    if (version.localeCompare(OLDEST_GLIBC, 'en', { numeric: true }) > 0)
      throw new Error(`${path} needs glibc ${version}`);
}

/** Resolves to the files of native-deps/prebuilt: first the addon, and then SQLite for each of NODE_MAJORS. */
export async function compileFor(target) {
  const { arch, triple } = target;
  const sysroot = await sysrootFor(target);
  const [forC, forCpp] = [await sysrootFlags(target, sysroot, 'c'), await sysrootFlags(target, sysroot, 'c++')];
  const build = async (name, compiler, args, sources) => {
    const folder = await cached(`${arch}-${name}`, [args, sources], (folder) => {
      mkdirSync(folder);
      return run(`${triple}-${compiler}`, [...COMMON, ...args, '-o', join(folder, name)]);
    });
    return join(folder, name);
  };
  const headers = async (major) => join(await hostNode(major), 'include/node');
  // conda-forge keeps libuv's headers beside Node's.
  const includeFlags = (folder) => [`-I${folder}`, `-I${folder}/..`];
  const sqliteHeaders = `-I${SQLITE}/deps/sqlite3`;
  const sqliteVersion = JSON.parse(read(join(SQLITE, 'package.json'))).version;

  const [{ sources, defines }] = JSON.parse(read(join(ADDON, 'binding.gyp'))).targets;
  const addonArgs = [
    ...[...forC, '-shared', '-s', '-DNODE_GYP_MODULE_NAME=jcfs', ...defines.map((define) => `-D${define}`)],
    ...[...includeFlags(await headers(NODE_MAJORS[0])), sqliteHeaders, ...sources.map((name) => join(ADDON, name))],
  ];
  const addonSources = readdirSync(ADDON).flatMap((name) => (/\.[ch]$/.test(name) ? read(join(ADDON, name)) : []));
  const built = { 'jcfs.node': await build('jcfs.node', 'gcc', addonArgs, addonSources) };

  const settings = [...read(join(SQLITE, 'deps/defines.gypi')).matchAll(/^ {4}'(.+)',$/gm)].map(([, it]) => `-D${it}`);
  // Later versions of Node hold an SQLite of their own, so this one's symbols are hidden.
  const engineArgs = [
    ...forC,
    '-std=c99',
    '-w',
    '-fvisibility=hidden',
    '-c',
    ...settings,
    join(SQLITE, 'deps/sqlite3/sqlite3.c'),
  ];
  const engine = await build('sqlite3.o', 'gcc', engineArgs, sqliteVersion);

  for (const major of NODE_MAJORS) {
    const include = await headers(major);
    const [, abi] = /^#define NODE_MODULE_VERSION (\d+)/m.exec(read(join(include, 'node_version.h')));
    const args = [
      ...[...forCpp, '-shared', '-s', '-std=gnu++20', '-fno-rtti', '-fno-exceptions', '-fno-strict-aliasing', '-w'],
      ...['-include', SHIM, '-DBUILDING_NODE_EXTENSION', '-DNODE_GYP_MODULE_NAME=better_sqlite3'],
      ...[...includeFlags(include), sqliteHeaders, join(SQLITE, 'src/better_sqlite3.cpp'), engine],
      ...['-ldl', '-Wl,-Bsymbolic'],
    ];
    const name = `better_sqlite3-${abi}.node`;
    built[name] = await build(name, 'g++', args, [sqliteVersion, engineArgs, read(SHIM)]);
  }
  return Object.entries(built).map(([name, path]) => [`native-deps/prebuilt/${arch}/${name}`, path]);
}

/** What a release takes from conda-forge: Node, its headers, and an old glibc to link against. */
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { filesBelow } from '../../dist/bundle/files.js';
import { OLDEST_GLIBC } from '../../dist/bundle/find.js';
import { cached, DEB_HOME, run, TARGETS, WORK } from './common.js';

function install(name, platform, specs) {
  // Some libraries name their prefix, as OpenSSL does for its configuration. That must be a path that only root can make.
  const where = ['--root-prefix', join(WORK, 'conda'), '--relocate-prefix', `${DEB_HOME}/runtime`];
  const from = ['--no-rc', '--override-channels', '--channel', 'conda-forge', '--platform', platform];
  const env = { ...process.env, CONDA_OVERRIDE_GLIBC: OLDEST_GLIBC };
  return cached(name, [platform, specs, OLDEST_GLIBC], (folder) =>
    run('micromamba', ['create', '--yes', '--prefix', folder, ...where, ...from, ...specs], { env }),
  );
}

/** Resolves to a prefix with Node for this machine. Its headers serve for all architectures. */
export const hostNode = (major) =>
  install(`node-${major}`, TARGETS.find(({ arch }) => arch === process.arch).conda, [`nodejs=${major}`]);

/** The C++ library beside it is for the test that runs a build under QEMU. */
export async function sysrootFor({ arch, conda, triple }) {
  const prefix = await install(`sysroot-${arch}`, conda, [`sysroot_${conda}=${OLDEST_GLIBC}`, 'libstdcxx']);
  return join(prefix, triple.replace('-', '-conda-'), 'sysroot');
}

function* licencesOf(prefix, usedFiles) {
  const records = readdirSync(join(prefix, 'conda-meta')).filter((name) => name.endsWith('.json'));
  for (const record of records) {
    const { name, files, link } = JSON.parse(readFileSync(join(prefix, 'conda-meta', record), 'utf8'));
    if (!files.some((file) => usedFiles.includes(join(prefix, file)))) continue;
    const own = files.filter((file) => file.startsWith('share/licenses/'));
    const folder = join(link.source, 'info/licenses');
    if (own.length === 0 && !existsSync(folder)) throw new Error(`${name} comes without its licence`);
    if (existsSync(folder)) yield* filesBelow(folder, `runtime/licenses/${name}`);
    for (const file of own) yield [`runtime/licenses/${name}/${file.split('/').at(-1)}`, join(prefix, file)];
  }
}

/** Resolves to the files of Node, of all its libraries but glibc, and of their licences. */
export async function condaRuntime({ arch, conda }, node) {
  const prefix = realpathSync(await install(`runtime-${arch}`, conda, [`nodejs=${node}`]));
  const files = new Map([['runtime/bin/node', join(prefix, 'bin/node')]]);
  for (const path of files.values())
    for (const [, name] of (await run('readelf', ['--dynamic', path])).matchAll(/\(NEEDED\).*\[(.*)\]/g)) {
      const library = join(prefix, 'lib', name);
      if (existsSync(library)) files.set(`runtime/lib/${name}`, realpathSync(library));
    }
  return new Map([...files, ...licencesOf(prefix, [...files.values()])]);
}

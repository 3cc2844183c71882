/** Packs the three kinds of release file. Each function is given the files, from a name to a path. */
import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { filesBelow } from '../../dist/bundle/files.js';
import { OLDEST_GLIBC } from '../../dist/bundle/find.js';
import { DEB_HOME, MANIFEST, OUTPUT, ROOT, run, stage, WORK } from './common.js';

const { version, description } = MANIFEST;
const below = (folder, files) => [...files].map(([name, path]) => [join(folder, name), path]);
const openToAll = (folder) => run('chmod', ['-R', 'u=rwX,go=rX', folder]);

function write(path, text, mode) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text, { mode });
}

export async function packArchive({ arch }, files) {
  const name = `jcfs-${version}-linux-${arch}`;
  const folder = stage(name, files);
  await openToAll(folder);
  await run('tar', ['--owner=0', '--group=0', '--sort=name', '-czf', join(OUTPUT, `${name}.tar.gz`), name], {
    cwd: WORK,
  });
  rmSync(folder, { recursive: true });
}

/** Adds what "jcfs integrate" installs, with the paths of the package. */
async function integrate(folder) {
  const made = join(folder, 'integrated');
  await run(process.execPath, [join(ROOT, MANIFEST.bin.jcfs), 'integrate', '--root', made]);
  for (const [name, path] of filesBelow(made, '')) {
    const text = readFileSync(path, 'utf8')
      .replaceAll(`${ROOT}/dist/`, `${DEB_HOME}/dist/`)
      .replaceAll(process.execPath, `${DEB_HOME}/runtime/bin/node`);
    write(join(folder, name.replace('usr/local/', 'usr/')), text, name.startsWith('sbin/') ? 0o755 : 0o644);
  }
  rmSync(made, { recursive: true });
}

export async function packDeb({ debian }, files) {
  const folder = stage(`deb-${debian}`, [
    ...below(DEB_HOME, files),
    ['usr/share/doc/jcfs/copyright', join(ROOT, 'LICENSE')],
  ]);
  mkdirSync(join(folder, 'usr/bin'));
  symlinkSync('../lib/jcfs/jcfs', join(folder, 'usr/bin/jcfs'));
  await integrate(folder);
  const fields = {
    Package: 'jcfs',
    Version: version,
    Architecture: debian,
    Maintainer: 'The jcfs authors',
    'Installed-Size': parseInt(await run('du', ['-sk', folder])),
    Depends: `libc6 (>= ${OLDEST_GLIBC}), libstdc++6`,
    Recommends: 'fuse3, openssh-client',
    Suggests: 'libfuse2',
    Section: 'utils',
    Priority: 'optional',
    Description: description,
  };
  write(
    join(folder, 'DEBIAN/control'),
    Object.entries(fields)
      .map(([name, value]) => `${name}: ${value}\n`)
      .join(''),
  );
  await openToAll(folder);
  await run('dpkg-deb', [
    '--root-owner-group',
    '-Zgzip',
    '-z6',
    '--build',
    folder,
    join(OUTPUT, `jcfs_${version}_${debian}.deb`),
  ]);
  rmSync(folder, { recursive: true });
}

/** The tarball holds all its dependencies, without their scripts, so npm neither fetches nor compiles anything. */
export async function packForNpm(files) {
  const folder = stage('package', files);
  const manifests = [...files.keys()].filter((name) => /^(node_modules\/(@[^/]+\/)?[^/]+\/)*package\.json$/.test(name));
  for (const name of manifests) {
    const manifest = JSON.parse(readFileSync(join(folder, name), 'utf8'));
    const isCarried = ([dependency]) => files.has(join(dirname(name), 'node_modules', dependency, 'package.json'));
    const needed = Object.entries({ ...manifest.dependencies, ...manifest.optionalDependencies });
    manifest.dependencies = Object.fromEntries(needed.filter(isCarried));
    for (const field of ['scripts', 'gypfile', 'devDependencies', 'optionalDependencies', 'allowScripts', 'files'])
      delete manifest[field];
    if (name === 'package.json')
      Object.assign(manifest, {
        cpu: ['x64', 'arm64'],
        libc: ['glibc'],
        bundleDependencies: Object.keys(manifest.dependencies),
      });
    else delete manifest.bin;
    write(join(folder, name), `${JSON.stringify(manifest, null, 2)}\n`);
  }
  await openToAll(folder);
  const list = join(WORK, 'package.list');
  writeFileSync(list, [...files.keys()].map((name) => `package/${name}\n`).join(''));
  await run('tar', ['--owner=0', '--group=0', '-czf', `${list}.tgz`, '--files-from', list], { cwd: WORK });
  renameSync(`${list}.tgz`, join(OUTPUT, `jcfs-${version}.tgz`));
  rmSync(folder, { recursive: true });
}

/** Builds the release files into the folder "release". docs/installing.md describes them. */
import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { filesBelow, groupFiles, programFiles } from '../../dist/bundle/files.js';
import { describeFiles, packFiles } from '../../dist/bundle/pack.js';
import { OUTPUT, ROOT, run, TARGETS, WORK } from './common.js';
import { checkGlibc, compileFor, NODE_MAJORS } from './compile.js';
import { hostNode, sysrootFor } from './conda.js';
import { packArchive, packDeb, packForNpm } from './packages.js';
import { runtimeFor } from './runtime.js';

const inCheckout = (...names) => names.map((name) => [name, join(ROOT, name)]);

/** What a mount needs beyond a controller's files, and the manual. fuse-native's makers build it only for x64. */
const FOR_MOUNTING = [
  ...inCheckout('README.md', 'native-deps/askpass', 'native-deps/launcher', 'native-deps/receive-controller'),
  ...inCheckout('node_modules/fuse-native/prebuilds/linux-x64/node.napi.node'),
  ...filesBelow(join(ROOT, 'docs'), 'docs'),
];

const FOR_NPM = [
  ...filesBelow(join(ROOT, 'dist'), 'dist', (name) => !name.startsWith('.')),
  ...filesBelow(join(ROOT, 'node_modules/@types/node'), 'node_modules/@types/node'),
  ...filesBelow(join(ROOT, 'node_modules/undici-types'), 'node_modules/@types/node/node_modules/undici-types'),
];

async function buildFor(target, runtime) {
  const prebuilt = await compileFor(target);
  const files = new Map([...programFiles(ROOT), ...prebuilt.slice(0, 2), ...runtime]);
  for (const [name, path] of [...runtime, ...prebuilt])
    if (!name.startsWith('runtime/licenses/')) await checkGlibc(path);
  const packed = join(WORK, target.arch);
  writeFileSync(`${packed}.tar.gz`, await packFiles(files, 6));
  writeFileSync(`${packed}.json`, JSON.stringify(describeFiles(files)));
  const controller = ['tar.gz', 'json'].map((ending) => [
    `controllers/${target.arch}.${ending}`,
    `${packed}.${ending}`,
  ]);
  return { target, files, prebuilt, controller };
}

async function main() {
  mkdirSync(OUTPUT, { recursive: true });
  const released = () => readdirSync(OUTPUT).filter((name) => name.startsWith('jcfs'));
  for (const name of released()) rmSync(join(OUTPUT, name));
  // micromamba locks its cache, so all is fetched before the architectures are built side by side.
  const runtimes = [];
  for (const major of NODE_MAJORS) await hostNode(major);
  for (const target of TARGETS) {
    await sysrootFor(target);
    runtimes.push(await runtimeFor(target));
  }
  const builds = await Promise.all(TARGETS.map((target, index) => buildFor(target, runtimes[index])));

  console.log('packing');
  // A build that carries Node packs itself for a server of its own kind, so it carries only the other controllers.
  const packing = builds.flatMap((build) => {
    const others = builds.filter((other) => other !== build).flatMap(({ controller }) => controller);
    const files = new Map([...build.files, ...FOR_MOUNTING, ...groupFiles(ROOT), ...others]);
    return [packArchive(build.target, files), packDeb(build.target, files)];
  });
  const native = builds.flatMap(({ prebuilt, controller }) => [...prebuilt, ...controller]);
  const forNpm = new Map([...programFiles(ROOT), ...FOR_MOUNTING, ...groupFiles(ROOT), ...FOR_NPM, ...native]);
  forNpm.delete('jcfs');
  await Promise.all([...packing, packForNpm(forNpm)]);
  writeFileSync(join(OUTPUT, 'SHA256SUMS'), await run('sha256sum', released(), { cwd: OUTPUT }));
  for (const name of released()) console.log(`release/${name}`);
}

await main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});

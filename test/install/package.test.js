import t from 'tap';
import { exactly } from '../support/assertions.js';
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';

const LIBRARY_USE = `import * as jcfs from 'jcfs';
const { S, T } = process.env;
const server = await jcfs.serve({ folder: S, stateDir: T + '/state', listen: ['tcp://127.0.0.1:0'] });
const mounted = await jcfs.mount({ source: server.addresses[0], mountpoint: T + '/mnt', cacheDir: T + '/cache' });
const { execFile } = await import('node:child_process');
const text = await new Promise((resolve) => execFile('cat', [T + '/mnt/f'], (_, output) => resolve(output)));
await mounted.unmount();
await server.close();
console.log(Object.keys(jcfs).join(), text, await import('jcfs/dist/vfs/filesystem.js').catch(({ code }) => code));`;

/** Registers itself as built for version 1 of Node's interface. */
const OTHER_NODES_BINDING = `void node_module_register(void *); static int module[32] = { 1 };
__attribute__((constructor)) static void start(void) { node_module_register(module); }`;

t.test('the tarball installs outside the checkout, and serves and mounts', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  await rig.addClient();
  // npm needs its own settings. SQLite takes minutes to compile, so the checkout's build of it is copied in.
  const npm = { env: process.env, timeoutMs: 300_000 };
  const install = `(cd ${ROOT}; npm pack --silent --ignore-scripts --pack-destination $T); cd $T; mkdir mnt; echo '{ "type": "module" }' >package.json
    npm install --silent --ignore-scripts --prefer-offline ./jcfs-*.tgz; cp -r ${ROOT}node_modules/better-sqlite3/build node_modules/better-sqlite3/`;
  await rig.sh(install, npm);
  const installed = 'cd $T; PATH=$T/node_modules/.bin:$PATH';

  await rig.sh('cd $T/node_modules/jcfs; CC=false npm run --silent install', npm);
  const withoutAddon = await rig.attempt(`${installed}; jcfs mount $A $M; cat $M/f; jcfs umount $M; jcfs serve $S`);
  t.match(withoutAddon, exactly({ stdout: 'served', stderr: /with the fuse-native driver.*\n.*addon is not built/ }));

  await rig.sh(`cd $T/node_modules/better-sqlite3/build/Release; mv better_sqlite3.node kept
    echo '${OTHER_NODES_BINDING}' | cc -shared -fPIC -x c -o better_sqlite3.node -`);
  const forOtherNode = await rig.attempt(`${installed}; jcfs mount $A $M`);
  t.match(forOtherNode.stderr, /^jcfs: .*not built for Node v.*"npm run rebuild --prefix \S+\/node_modules\/jcfs"\n$/);
  await rig.sh('cd $T/node_modules/better-sqlite3/build/Release; mv kept better_sqlite3.node');

  await rig.sh('npm run --silent rebuild --prefix $T/node_modules/jcfs', npm);
  t.match(await rig.sh(`${installed}; jcfs mount $S $M; cat $M/f; jcfs status $M; jcfs umount $M`), /^served.*direct/);
  const used = await rig.sh('cd $T; node --input-type=module -e "$USE"', { env: { USE: LIBRARY_USE } });
  t.equal(used, 'StyxClient,mount,serve served ERR_PACKAGE_PATH_NOT_EXPORTED');
  const typeCheck = `cd $T; echo "import { mount } from 'jcfs'; void mount({ source: 'a', mountpoint: 5 });" >use.ts
    ${ROOT}node_modules/.bin/tsc --noEmit --strict --module nodenext use.ts`;
  t.match((await rig.attempt(typeCheck)).stdout, /^use.ts.*'number' is not assignable to type 'string'.\n$/);
});

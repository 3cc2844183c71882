/** Installs each file of `make release`, and mounts with it. `make test-release` runs this. */
import t from 'tap';
import { startEtcd } from '../support/etcd.js';
import { ROOT, startUntil } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { sshRig } from '../support/ssh.js';
import { archiveFor, asNewcomer, debFor, INSTALLS, MOUNTED, NPM_TARBALL } from './newcomer.js';

t.setTimeout(0);

for (const [name, install] of Object.entries(INSTALLS))
  t.test(
    `a user who is not root mounts with the ${name}, from a server that has only sshd`,
    { timeout: 0 },
    async (t) => {
      t.equal((await asNewcomer(new Rig(t), install)).output, MOUNTED);
    },
  );

t.test('the npm tarball works with each major version of Node, and has its types', { timeout: 0 }, async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  await rig.addClient();
  await rig.sh(
    `cd $T; echo '{ "type": "module" }' >package.json; npm install --silent --offline ${NPM_TARBALL}; npm ls --all`,
  );
  for (const major of [20, 22, 24, 26]) {
    const jcfs = `${ROOT}release/work/node-${major}/bin/node $T/node_modules/.bin/jcfs`;
    const script = `${jcfs} mount $S $M; head -c 1M /dev/urandom >$M/g; ${jcfs} sync $M; cmp $M/g $S/g; cat $M/f; ${jcfs} umount $M`;
    t.equal(await rig.sh(script), 'served', `Node ${major}`);
  }
  const jcfs = '$T/node_modules/.bin/jcfs';
  if (process.arch === 'x64')
    t.equal(await rig.sh(`${jcfs} mount $A $M --driver fuse-native; cat $M/f; ${jcfs} umount $M`), 'served');
  const typeCheck = `cd $T; echo "import { mount } from 'jcfs'; void mount({ source: 'a', mountpoint: 5 });" >use.ts
    ${ROOT}node_modules/.bin/tsc --noEmit --strict --module nodenext use.ts`;
  t.match((await rig.attempt(typeCheck)).stdout, /^use.ts.*'number' is not assignable to type 'string'.\n$/);

  await rig.sh(`rm $T/node_modules/jcfs/native-deps/prebuilt/*/better_sqlite3-${process.versions.modules}.node`);
  t.match((await rig.attempt(`${jcfs} mount $A $M`)).stderr, /^jcfs: .*no SQLite for Node v.*release archive\n$/);
});

t.test('the archive, the .deb and the npm tarball form one group', { timeout: 0 }, async (t) => {
  const rig = new Rig(t);
  const etcd = await startEtcd({ tls: true, login: true });
  rig.cleanups.push(() => etcd.stop());
  const env = { ...rig.env, ...etcd.env };
  await rig.sh(`cd $T; mkdir archive a b c; echo served >a/f; echo '{}' >package.json
    tar xf ${archiveFor(process.arch)} -C archive --strip-components 1; dpkg-deb -x ${debFor(process.arch)} deb
    npm install --silent --offline ${NPM_TARBALL}`);
  const programs = { a: 'archive/jcfs', b: 'deb/usr/bin/jcfs', c: 'node_modules/.bin/jcfs' };
  for (const [name, program] of Object.entries(programs)) {
    const args = `serve ${name} --state-dir ${name}-state --listen tls://127.0.0.1:0 --group g --member ${name}`;
    const member = await startUntil(program, args.split(' '), /^serving/m, { env, cwd: env.T });
    rig.cleanups.push(() => member.stop('SIGKILL'));
  }
  t.equal(await rig.sh('cd $T; until test -e b/f -a -e c/f; do sleep 0.1; done; cat b/f c/f'), 'served\nserved');
});

t.test('an upload may take longer than a server may be silent', { timeout: 0 }, async (t) => {
  const mountSlowly = async (mode) => {
    const rig = await sshRig(t, { bare: true });
    rig.first.link.bitsPerSecond = 8e6;
    const jcfs = '$T/jcfs-*/jcfs';
    const output = await rig.sh(`tar xf ${archiveFor(process.arch)} -C $T; echo served >$S/f
      ${jcfs} far:$S $M -F $T/config -o cache_dir=$C,coherence=${mode} 2>&1 | grep -c sending; cat $M/f; ${jcfs} umount $M`);
    t.equal(output, '1\nserved', mode);
  };
  await Promise.all(['journal', 'none'].map(mountSlowly));
});

t.test('an install from a git URL compiles once', { timeout: 0 }, async (t) => {
  const rig = await Rig.start(t, { files: { f: 'served' }, mounts: 0 });
  await rig.addClient();
  const script = `cd $T; echo '{}' >package.json; printf '#!/bin/sh\\necho "$@" >>$T/compiled; exec cc "$@" -O0' >cc; chmod +x cc
    CC=$T/cc npm_config_build_from_source=true npm install --silent --prefer-offline git+file://${ROOT}
    grep -c '/sqlite3\\.c ' compiled; grep -c '/calls\\.c ' compiled`;
  t.equal(await rig.sh(script, { env: process.env, timeoutMs: 1_200_000 }), '1\n1');
  t.equal(await rig.sh('PATH=$T/node_modules/.bin:$PATH; jcfs mount $S $M; cat $M/f; jcfs umount $M'), 'served');

  const upgraded = `PATH=${ROOT}release/work/node-24/bin:$T/node_modules/.bin:$PATH; cd $T`;
  const [, advice] = /^jcfs: .*not built for Node v24.*: run "(.*)"\n$/.exec(
    (await rig.attempt(`${upgraded}; jcfs mount $S $M`)).stderr,
  );
  const prefix = `${ROOT}release/work/node-24`;
  const env = { ...process.env, npm_config_nodedir: prefix, CPATH: `${prefix}/include`, CC: `${rig.env.T}/cc` };
  await rig.sh(`${upgraded}; ${advice}`, { env, timeoutMs: 1_200_000 });
  t.equal(await rig.sh(`${upgraded}; jcfs mount $S $M; cat $M/f; jcfs umount $M`), 'served', 'after a change of Node');
});

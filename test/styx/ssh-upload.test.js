/** Mounts over ssh from a server that has neither jcfs nor Node. test/release does so from the release files. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { systemClock } from '../../dist/base/clock.js';
import { describeFiles, packFiles } from '../../dist/bundle/pack.js';
import { SshDialer } from '../../dist/styx/ssh-dialer.js';
import { Uploader } from '../../dist/styx/ssh-upload.js';
import { eventually, PATH, ROOT } from '../support/processes.js';
import { sshRig } from '../support/ssh.js';

const MOUNT = 'jcfs far:$S $M -F $T/config -o cache_dir=$C';
const HOME = '$T/home/.local/share/jcfs-controllers';
const MiB = 1 << 20;

const stored = (rig) => readdirSync(HOME.replace('$T', rig.env.T)).sort();
/** Puts a script in place of one of the server's programs. */
const standIn = (rig, name, script) =>
  rig.sh(`rm -f $T/bin/${name}; printf '#!/bin/sh\\n%s\\n' "$SCRIPT" >$T/bin/${name}; chmod +x $T/bin/${name}`, {
    env: { SCRIPT: script },
  });

/** A dialer whose controller is a small script, which answers with the request that it got. */
async function dialerFor(rig, name, { check = 'true', clock = systemClock, place } = {}) {
  const script = `${rig.env.T}/${name}.sh`;
  const serve = `read -r request; printf '\\000jcfs ready\\n%s' "$request"; read -r end`;
  writeFileSync(script, `#!/bin/sh\nif [ "$2" = --check ]; then ${check}; exit; fi\n${serve} # ${name}`, {
    mode: 0o755,
  });
  const files = new Map([
    ['jcfs', script],
    ['package.json', `${ROOT}package.json`],
  ]);
  const counts = { uploads: 0 };
  const bundle = { ...describeFiles(files), pack: () => (counts.uploads++, packFiles(files, 1)) };
  const uploader = new Uploader('far', { findBundle: async () => bundle, place }, clock);
  const options = { configFile: `${rig.env.T}/config`, env: { PATH }, cwd: '/', hasTerminal: false, uploader };
  const dialer = new SshDialer({ host: 'far', folder: 'f' }, options, clock);
  const connect = () =>
    new Promise((resolve, reject) => {
      const stream = dialer.dial().on('error', reject);
      stream.on('data', (answer) => (resolve(JSON.parse(answer).folder), stream.destroy()));
    });
  return { id: bundle.id, counts, connect, dialer };
}

t.test('a mount brings its controller, once, in one login', async (t) => {
  const rig = await sshRig(t, { bare: true, through: 'env NODE_OPTIONS=--of-another-node' });
  const { link } = rig.first;
  await rig.sh('echo served >$S/f');
  // The bar shows only for an upload that takes a moment.
  link.bitsPerSecond = 400e6;
  const onTerminal = await rig.sh(`script -qec '${MOUNT}' /dev/null </dev/null`);
  t.match(onTerminal, /^jcfs: the server has no jcfs: sending .* MiB\)\r\n[^]*uploading \[[^]*% .* of .* MiB/);
  t.equal(await rig.sh('cat $M/f; echo mine >$M/g; jcfs umount $M; cat $S/g'), 'served\nmine');
  t.equal(link.connections, 1);
  t.match(stored(rig).join(), /^\d[\d.]+-[0-9a-f]{16},current$/);
  t.match(await rig.sh(`readlink /proc/${rig.controllers()[0]}/exe`), /jcfs-controllers\/.*\/runtime\/bin\/node$/);
  t.match(await rig.sh(`ssh -F $T/config far ${HOME}/current/jcfs servers`), rig.export, 'it can be run by hand');
  const { dependencies } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));
  const loadable = Object.keys(dependencies).filter((name) => !/^@types|^(fuse-native|etcd3)$/.test(name));
  const load = `${JSON.stringify(loadable)}.forEach((name) => import(name))`;
  await t.resolves(rig.sh(`cd ${HOME}/current; runtime/bin/node -e '${load}'`), 'its packages are whole');
  await t.resolves(rig.sh(`test ! -e ${HOME}/current/node_modules/etcd3`), "and lack etcd's client, which is large");

  const before = link.bytes.up;
  for (const mode of ['none', 'strict', 'journal']) {
    const again = await rig.attempt(`${MOUNT}-${mode},coherence=${mode}; cat $M/g; jcfs umount $M`);
    t.strictSame(again, { status: 0, stdout: 'mine\n', stderr: '' }, mode);
  }
  await rig.sh(MOUNT);
  await rig.first.goOffline();
  await rig.sh('echo offline >$M/h');
  link.up();
  await rig.sh('until test -s $S/h; do sleep 0.05; done');
  t.ok(link.bytes.up - before < MiB, 'later mounts and reconnections upload nothing');
});

t.test('an installed jcfs is used instead, unless it lacks its Node', async (t) => {
  const rig = await sshRig(t, { bare: true });
  const { counts, connect } = await dialerFor(rig, 'one');
  await standIn(rig, 'jcfs', `exec ${process.execPath} ${ROOT}dist/cli/main.js "$@"`);
  t.match(await rig.attempt(`${MOUNT}; jcfs umount $M; ls $T/home/.local`), { stdout: /^state\n$/, stderr: /^$/ });
  await rig.sh(`ln -sf ${ROOT}dist/cli/main.js $T/bin/jcfs`);
  t.match(
    (await rig.attempt(`${MOUNT},no_upload`)).stderr,
    /^jcfs: .*on far, jcfs does not find Node on the PATH.*\n$/,
  );
  t.strictSame([await connect(), counts.uploads], ['f', 1]);
});

t.test('a server that cannot take the controller gets none, and the mount says why in one line', async (t) => {
  const rig = await sshRig(t, { bare: true });
  const fails = async (reason, flags = '') => {
    const { status, stderr } = await rig.attempt(`${MOUNT} ${flags}`);
    t.match([status, stderr], [1, new RegExp(`^jcfs: [^\n]*${reason}[^\n]*\n$`)], reason);
  };
  await fails('jcfs is not installed on far', '--no-upload');
  await rig.sh('touch $T/home/file');
  await fails('no place \\(Not a directory\\)', '--upload-dir file');
  await rig.sh('mkdir -p $T/home/theirs/jcfs-controllers; chown 12345 $T/home/theirs/*');
  await fails('belongs to another user', '--upload-dir "~/theirs"');
  for (const [options, reason] of [
    ['size=1M', 'needs \\d+ MiB in .* which has \\d MiB free'],
    ['noexec', 'mounted noexec: give --upload-dir'],
  ]) {
    await rig.sh(`mount -t tmpfs -o ${options} none $T/home`);
    await fails(reason).finally(() => rig.sh('umount $T/home'));
  }
  await rig.sh('rm $T/bin/tar');
  await fails('without tar');
  await standIn(rig, 'getconf', 'echo glibc 2.17');
  await fails('it has glibc 2.17, and a controller needs 2.28');
  await standIn(rig, 'getconf', 'exit 1');
  await standIn(rig, 'ldd', 'printf "musl libc\\nVersion 1.2.5\\n" >&2; exit 1');
  await fails('no controller for \\w+ with musl');
  await standIn(rig, 'ldd', 'exit 1');
  await standIn(rig, 'uname', 'echo Linux s390x');
  await fails('no controller for s390x');
  await standIn(rig, 'uname', 'echo FreeBSD amd64');
  await fails('it runs FreeBSD');
  t.ok(rig.first.link.bytes.up < MiB);
  t.strictSame(stored(rig), []);
});

t.test('only a whole controller that runs is put in place', async (t) => {
  const rig = await sshRig(t, { bare: true });
  const { id, counts, connect, dialer } = await dialerFor(rig, 'one');
  const head = await rig.sh('type -P head');
  await standIn(rig, 'head', `${head} "$@"; echo more`);
  await t.rejects(connect(), /damaged on its way/);
  await t.rejects(connect(), /damaged on its way/);
  t.equal(counts.uploads, 1, 'an upload that failed is not repeated unasked');

  await standIn(rig, 'head', `${head} "$@" >/dev/null; : >${rig.env.T}/receiving; read -r end`);
  dialer.allowLogin();
  const interrupted = t.rejects(connect());
  await rig.sh('until test -e $T/receiving; do sleep 0.02; done');
  rig.first.link.cut();
  await interrupted;
  await eventually(() => stored(rig).length === 0);
  rig.first.link.up();

  await rig.sh(`ln -sf ${head} $T/bin/head`);
  const broken = await dialerFor(rig, 'two', { check: 'echo "GLIBC_2.99 not found" >&2; false' });
  await t.rejects(broken.connect(), /on far, the controller does not run \(GLIBC_2.99 not found\)/);
  t.strictSame(stored(rig), []);

  t.strictSame(await Promise.all([connect(), connect(), connect()]), ['f', 'f', 'f']);
  t.strictSame(stored(rig), [id, 'current']);
  const uploads = counts.uploads;
  await rig.sh(`: >${HOME}/${id}/package.json`);
  t.strictSame([await connect(), await connect(), counts.uploads], ['f', 'f', uploads + 1], 'damage is repaired');
  t.strictSame(stored(rig), [id, 'current']);
});

t.test('old controllers are cleared away, but for those that run and the two last used', async (t) => {
  const rig = await sshRig(t, { bare: true });
  const { id, connect } = await dialerFor(rig, 'one');
  await rig.sh(`mkdir -p ${HOME}; cd ${HOME}; mkdir -p day1 day2 day3 running/dist .partial-dead .partial-busy
    for day in 1 2 3; do touch -d "$day days ago" day$day; done; touch -d '30 days ago' running .partial-dead
    bash -c 'until test -e $T/end; do sleep 0.05; done' ${HOME}/running/dist/cli/main.js &>/dev/null &`);
  await connect().finally(() => rig.sh('touch $T/end'));
  t.strictSame(stored(rig), ['.partial-busy', id, 'current', 'day1', 'day2', 'running']);
  await rig.sh(`touch -d '8 days ago' ${HOME}/day2`);
  await eventually(async () => (await connect()) && !stored(rig).includes('running'));
  t.strictSame(stored(rig), ['.partial-busy', id, 'current', 'day1']);
});

t.test('the folder for uploads may have any name', async (t) => {
  const rig = await sshRig(t, { bare: true });
  const place = `-a "b" 'c' $(touch pwned) \\n *`;
  const { id, connect } = await dialerFor(rig, 'one', { place });
  t.equal(await connect(), 'f');
  t.strictSame(readdirSync(`${rig.env.T}/home/${place}/jcfs-controllers`).sort(), [id, 'current']);
});

import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { parseDeadline } from '../../dist/base/units.js';
import { Keyring } from '../../dist/serve/keys.js';
import { upstreamRig } from '../support/foreign.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { plant, scratchFor } from '../support/scratch.js';

const FILES = { 'team/red/own': 'own\n', 'team/red/d/f': 'f\n', 'team/blue/secret': 'secret\n' };

async function teamRig(t, serve = () => []) {
  const rig = new Rig(t);
  plant(rig.export, FILES);
  await rig.serve(['--listen', 'tls://127.0.0.1:0', ...serve(rig)]);
  rig.env.TCP = `tcp://127.0.0.1:${rig.port}`;
  rig.port = Number(/tls:\/\/127.0.0.1:(\d+)/.exec(rig.server.output)[1]);
  rig.env.KEYS = `--state-dir ${rig.stateDir}`;
  rig.keyedClient = async (name, flags) => {
    await rig.sh(`umask 077; jcfs key add ${name} ${flags} $KEYS >$T/${name}`);
    const client = await rig.addClient(['--key-file', `${rig.env.T}/${name}`]);
    return Object.assign(client, { source: client.source.replace('tcp', 'tls') });
  };
  return rig;
}

t.test('a limited key mounts its folder in every mode, and nothing beside it', async (t) => {
  const rig = await teamRig(t);
  const client = await rig.keyedClient('red', '--folder team/red');
  for (const mode of ['journal', 'strict', 'close-to-open', 'none']) {
    await client.mount('--coherence', mode);
    const script = `cd $M; echo * $(cat own d/f); echo new >new; exec 3<new; rm new; cat <&3; mkdir e; mv e ${mode}
      exec 3<&-; cd /; jcfs umount $M; rmdir $S/team/red/${mode}`;
    t.equal(await rig.sh(script), 'd own own f\nnew', mode);
  }
  t.match(await rig.attempt(`jcfs mount ${client.source}/../blue $M ${client.flags.join(' ')}`), {
    status: 1,
    stderr: /no such subfolder/,
  });
  t.match(await rig.sh('jcfs key list $KEYS'), /^red +read-write +made \S+ +only team\/red$/m);
});

t.test('a subfolder is mounted by its address, and its cache goes on under a limited key', async (t) => {
  const rig = await teamRig(t, ({ env }) => ['--listen', `unix://${env.T}/socket`]);
  const client = await rig.keyedClient('red', '--folder team');
  t.equal(await rig.sh('jcfs mount "unix://$T/socket?folder=team/red/d" $M; ls $M; jcfs umount $M'), 'f');
  await rig.sh('jcfs mount $TCP/team/red $M; cat $M/own; mv $S/team/red $S/away');
  await eventually(async () => /team\/red is missing/.test((await client.status()).lastError));
  await rig.sh('echo unsent >>$M/own; jcfs umount $M; mv $S/away $S/team/red');
  t.match(await rig.attempt(`jcfs mount ${client.source}/red $M ${client.flags.join(' ')}`), {
    status: 0,
    stderr: /going on with the cache/,
  });
  t.equal(await rig.sh('jcfs sync $M; jcfs umount $M; cat $S/team/red/own'), 'own\nunsent');

  const through = (folder) => `jcfs mount $TCP/${folder} $M --cache-dir $C --coherence close-to-open`;
  t.match(
    await rig.attempt(`${through('team/red')}; mv $S/team/red $S/away; cat $M/own; cat $M/own; mv $S/away $S/team/red`),
    { stdout: /^$/, stderr: /^(cat: .*Input\/output error\n){2}$/ },
    'without a journal too, a missing folder is an outage and not a refusal',
  );
  t.match(await rig.attempt(`jcfs umount $M; ${through('team/blue')}`), {
    status: 1,
    stderr: /belongs to another export/,
  });
});

t.test('behind --upstream, an open file does not follow its move out of a subfolder', async (t) => {
  const rig = await upstreamRig(t, { files: FILES, mounts: 0 });
  const client = await rig.addClient(['--coherence', 'none']);
  client.source += '/team/red';
  await client.mount();
  const { stdout } = await rig.attempt(`exec 3<>$M/own; mv $S/team/red/own $S/team/blue; echo secret >$S/team/blue/own
    cat <&3; echo written >&3; echo end`);
  t.equal(stdout.trim(), 'end');
  t.equal(await rig.sh('cat $S/team/blue/own'), 'secret');
  for (const removal of ['rm new', 'touch other; mv other new'])
    t.equal(await rig.sh(`cd $M; exec 3>new 4<new; echo a >&3; ${removal}; echo b >&3; xargs <&4`), 'a b', removal);
});

t.test('a key that expires loses its connection, and a renewal brings the mount back with its work', async (t) => {
  const rig = await teamRig(t);
  const client = await (await rig.keyedClient('guest', '--expires 1h')).mount();
  await rig.sh('cat $M/team/red/own; jcfs key renew guest --expires 1s $KEYS');
  await eventually(async () => (await client.status()).refused);
  await rig.sh('echo late >>$M/team/red/own');
  t.match(await rig.attempt('jcfs sync $M'), { status: 1, stderr: /refused the key: it may have expired/ });
  t.match(await rig.sh('jcfs key list $KEYS'), /^guest .* expired \d{4}-/m);
  t.equal(await rig.sh('jcfs key renew guest --expires never $KEYS; jcfs sync $M; cat $S/team/red/own'), 'own\nlate');
});

t.test('a key with limits is stored in a format that the first release refuses', async (t) => {
  const keyring = new Keyring(scratchFor(t));
  const stored = ({ id }) => JSON.parse(readFileSync(`${keyring.folder}/${id}.json`, 'utf8'));
  const limits = [{}, { folder: './a//b/' }, { expiresMs: 5000 }];
  const keys = limits.map((each, index) => keyring.add(`key${index}`, false, each));
  t.strictSame(
    keys.map((key) => stored(key).format),
    [1, 2, 2],
  );
  t.hasStrict(keyring.all(), [{ folder: undefined }, { folder: 'a/b' }, { expiresMs: 5000 }]);
  keyring.renew('key0', 5000);
  keyring.renew('key1', undefined);
  t.hasStrict(keys.map(stored), [{ format: 2 }, { format: 2, folder: 'a/b' }]);
  for (const damage of [{ folder: '' }, { folder: null }, { folder: '..' }, { expires: 'soon' }, { expires: null }]) {
    writeFileSync(
      `${keyring.folder}/${keys[1].id}.json`,
      JSON.stringify({ ...stored(keys[1]), folder: 'a', ...damage }),
    );
    t.throws(() => keyring.find(keys[1].id), /cannot use/, 'a damaged limit is not passed over');
  }
});

t.test('bad limits make no key', async (t) => {
  const rig = new Rig(t);
  const cases = {
    '--folder ""': /not a subfolder/,
    '--folder /srv/data/team': /from the export's root/,
    '--folder a/../..': /not a subfolder/,
    '--expires 2001-01-01': /has passed/,
  };
  for (const [flags, stderr] of Object.entries(cases))
    t.match(await rig.attempt(`jcfs key add k ${flags} --state-dir $T`), { status: 1, stdout: /^$/, stderr }, flags);
  t.strictSame(readdirSync(rig.env.T), []);
  t.match(await rig.attempt('jcfs key add k --folder typo --export $S'), { status: 0, stderr: /has no folder typo/ });

  const now = Date.UTC(2030, 0, 1);
  t.strictSame(
    ['2d', '2030-01-03', '2030-01-03T01:00+01:00', 'never'].map((text) => parseDeadline(text, now)),
    [...Array(3).fill(Date.UTC(2030, 0, 3)), Infinity],
  );
  for (const text of ['', '30', '2030-02-30', '2030-13-01', '2030-01-03T01:00', '01/02/2031', '3 moons', '999999y'])
    t.throws(() => parseDeadline(text, now), /is not an expiry/, text);
});

t.test('the audit log says which key changed which path, and no change is made without its line', async (t) => {
  const rig = await teamRig(t, ({ env }) => ['--audit-log', `${env.T}/audit`]);
  await (await rig.keyedClient('red', '--folder team/red')).mount();
  await (await rig.keyedClient('admin', '')).mount('--coherence', 'close-to-open');
  const startedAt = new Date().toISOString();
  const steps = ['mkdir e', 'echo more >>own', 'mv own e/', 'ln e/own link', 'chmod 600 d/f', 'truncate -s1 d/f'];
  await rig.sh(`cd $M; ${[...steps, 'rm link', 'cat d/f'].map((step) => `${step}; sync .`).join('; ')}
    jcfs sync $M; mkdir $M2/$'new\\nline'; rmdir $M2/team || true; touch $S/by-the-server`);
  const lines = () => readFileSync(`${rig.env.T}/audit`, 'utf8').trim().split('\n').map(JSON.parse);
  t.strictSame(
    lines().map(({ key, action, path, from, failed }) => [key, action, path, from, failed].filter(Boolean).join(' ')),
    [
      'red create team/red/e',
      'red write team/red/own',
      'red rename team/red/e/own team/red/own',
      'red link team/red/link team/red/e/own',
      'red attributes team/red/d/f',
      'red truncate team/red/d/f',
      'red remove team/red/link',
      'admin create new\\x0aline',
      'admin remove team',
      'admin remove team ENOTEMPTY',
    ],
  );
  t.ok(lines().every(({ time }) => startedAt <= time && time <= new Date().toISOString()));

  await rig.sh('mv $T/audit $T/audit.1; mkdir $T/audit; echo kept >$M/waits');
  t.match(await rig.attempt('jcfs sync $M'), { status: 1 });
  t.notOk(existsSync(`${rig.export}/team/red/waits`));
  t.match(rig.server.output, /the audit log cannot be written/);
  t.equal(await rig.sh('rmdir $T/audit; jcfs sync $M; cat $S/team/red/waits; stat -c %a $T/audit'), 'kept\n600');
  t.hasStrict(lines()[0], { key: 'red', action: 'create', path: 'team/red/waits' });

  const serve = (file) => rig.attempt(`jcfs serve $S --no-listen --state-dir $T/state --audit-log ${file}`);
  t.match(await serve('$S/audit'), { status: 1, stderr: /put it outside the export/ });
  t.match(await serve('$T/none/audit'), { status: 1, stderr: /cannot write the audit log/ });
});

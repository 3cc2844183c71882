import t from 'tap';
import { attachGroup, detachGroup } from '../../dist/admin/attachments.js';
import { AttachmentTable } from '../../dist/group/namespace.js';
import { Group } from '../support/groups.js';
import { startGroups } from '../support/namespace.js';
import { eventually, MAIN, startUntil } from '../support/processes.js';

const { rig, main, red, blue } = await startGroups(t, {
  main: { top: 'top', 'teams/plain': 'plain', 'teams/red/hidden': 'hidden' },
  red: { r: 'red', 'sub/deep': 'deep' },
  blue: { b: 'blue' },
});
const client = await (await main.addClient(['--cache-size', '24M'])).mount();
const files = (top = '$M') => rig.sh(`cd ${top}; find . -type f | sort | xargs`);
const failure = async (script) => (await rig.attempt(script)).stderr;
const states = async () => (await client.status()).attached.map(({ name, state }) => `${name} ${state}`).join();

/** Takes the group from the mount, with no wait for another leader. */
async function remountWithout(...groups) {
  await client.umount();
  for (const { members } of groups) members.a.link.cut();
  await client.mount();
}

t.test('groups attach while mounted, and nest', async (t) => {
  t.equal(await files(), './teams/plain ./teams/red/hidden ./top');
  const output = await rig.sh(`cd $M/teams; ls -a >/dev/null; test ! -e blue
    jcfs group attach red --to main --at /teams/red/ 2>&1
    jcfs group attach blue --to red --at new/parents/blue
    jcfs sync $M; cat red/r red/new/parents/blue/b`);
  t.match(output, /main has files at teams\/red.*hidden[^]*redblue$/);
  t.equal(await files(), './teams/plain ./teams/red/new/parents/blue/b ./teams/red/r ./teams/red/sub/deep ./top');
  t.equal(await rig.sh('find $M -printf "%i\\n" | sort | uniq -d'), '', 'no two inodes have one number');
  t.equal(
    await rig.sh('cd $M/teams/red; echo 1 >one; echo 2 >new/parents/blue/two; jcfs sync $M; cat $red/one $blue/two'),
    '1\n2',
  );
  t.match(
    await rig.sh('jcfs status $M'),
    /attached +red is at teams\/red: online\n.*blue is at teams\/red\/new\/parents\/blue/,
  );
});

t.test('a bad attachment is refused in one line', async (t) => {
  t.match(await red.jcfs('status'), /\nattached to main at teams\/red\nhas blue at new\/parents\/blue$/);
  const { etcd } = main.registry;
  for (const [args, pattern] of Object.entries({
    'main main x': /itself/,
    'nobody main x': /no group named nobody/,
    'main nobody x': /no group named nobody/,
    'red main other': /attached to main at teams\/red already/,
    'main red ../x': /not a path/,
    'main red /': /not a path/,
    'main a/b x': /the name of a group/,
  }))
    await t.rejects(attachGroup(etcd, ...args.split(' ')), pattern, args);
  await t.rejects(detachGroup(etcd, 'main'), /not attached/);
  t.match(await rig.attempt('jcfs group attach main --to blue --at x'), { status: 1, stderr: /^.*cycle\n$/ });
});

t.test('a path is taken whichever group it is reached from', async (t) => {
  const link = (group, parent, path) => ({ group, parent, path, id: group });
  const table = new AttachmentTable([link('b', 'top', 'x/y'), link('c', 'a', 'y')]);
  t.throws(() => table.with(link('a', 'top', 'x')), /x\/y of top is taken by b/);
  t.same(
    table
      .with(link('a', 'top', 'z'))
      .above('c')
      .at(-1),
    { group: 'top', path: 'z/y', id: 'a.c' },
  );
});

t.test('links and renames stay within a group, and junctions stay put', async (t) => {
  const errnos = await rig.python(`os.chdir(M)
for call, *args in [(os.rename, 'top', 'teams/red/top'), (os.link, 'teams/red/r', 'r'), (os.rename, 'teams', 'x'),
    (os.rename, 'teams/red', 'teams/x'), (os.rmdir, 'teams/red/new/parents/blue'), (os.mkdir, 'teams/red')]:
  try: call(*args)
  except OSError as error: print(errno.errorcode[error.errno], end=' ')`);
  t.equal(errnos, 'EXDEV EXDEV EBUSY EBUSY EBUSY EEXIST ');
  t.equal(await rig.sh('mv $M/teams/red/one $M/one; jcfs sync $M; test ! -e $red/one; cat $main/one; rm $M/one'), '1');
});

t.test('a missing parent is made by the first change in it, and a renamed one leaves the group behind', async (t) => {
  const script = `test ! -e $red/new; cd $M/teams/red/new/parents; echo mine >mine; jcfs sync $M
    echo theirs >$red/new/parents/theirs; jcfs sync $M; ls; cat $red/new/parents/mine; /bin/pwd | grep -c parents$; rm mine theirs`;
  t.equal(await rig.sh(script), 'blue\nmine\ntheirs\nmine\n1');
  await rig.sh('jcfs sync $M; mv $main/teams $main/moved; jcfs sync $M');
  t.equal(await rig.sh('cd $M; echo moved/* moved/red/* teams/*'), 'moved/plain moved/red moved/red/hidden teams/red');
  await rig.sh('mv $main/moved $main/teams; jcfs sync $M');
  t.equal(await rig.sh('cd $M; echo teams/*; cat teams/red/r'), 'teams/plain teams/red\nred');
});

t.test('all groups share one limit, and what was least recently used goes first', async (t) => {
  await rig.sh(`head -c 14M /dev/urandom >$main/big; head -c 14M /dev/urandom >$red/big; jcfs sync $M
    cmp $main/big $M/big; cmp $red/big $M/teams/red/big`);
  const cachedMiB = async (path) => {
    const [, amount, unit] = /would free ([\d.]+) (\w+)/.exec(await rig.sh(`jcfs prune ${path} --dry-run`));
    return unit.startsWith('M') ? Number(amount) : 0;
  };
  t.equal(await cachedMiB('$M/teams/red'), 14);
  t.ok((await cachedMiB('$M')) < 24);
  await rig.sh('jcfs prune $M --max-size 16M');
  t.equal(await cachedMiB('$M/teams/red'), 14, 'prune takes the oldest too');
  t.equal(
    await rig.sh(
      'head -c 40M /dev/zero >$M/teams/red/big & head -c 9M /dev/zero >$M/big; wait $!; jcfs sync $M; stat -c%s $red/big',
    ),
    String(40 * 2 ** 20),
  );
  await eventually(async () => (await client.status()).cacheBytes <= (24 + 17) * 2 ** 20, 20_000);
  await rig.sh('rm $M/big $M/teams/red/big; jcfs sync $M');
});

t.test('a watch spans the groups, and resumes', async (t) => {
  const args = [MAIN, 'watch', client.path, '--position-file', `${rig.env.T}/position`];
  const start = () => startUntil(process.execPath, args, /watching from/, { env: rig.env });
  const lines = (watch) =>
    watch.output
      .replaceAll(`${client.path}/`, '')
      .match(/^(added|removed) .*/gm)
      ?.sort() ?? [];
  const first = await start();
  await rig.sh('touch $main/teams/red/unseen $main/w1 $blue/w2');
  await eventually(() => lines(first).length >= 2);
  await first.stop();
  t.same(lines(first), ['added teams/red/new/parents/blue/w2', 'added w1']);
  await rig.sh('rm $main/teams/red/unseen $main/w1; touch $red/w3');
  const second = await start();
  await eventually(() => lines(second).length >= 2);
  await blue.jcfs('detach');
  await blue.jcfs('attach', '--to', 'main', '--at', 'teams/red/sub/blue');
  await eventually(() => lines(second).length >= 4);
  await second.stop();
  t.same(lines(second), [
    'added teams/red/sub/blue/',
    'added teams/red/w3',
    'removed teams/red/new/parents/blue/',
    'removed w1',
  ]);
  await rig.sh('rm $blue/w2 $red/w3; jcfs sync $M');
  t.equal(await files('$M/teams/red/sub'), './blue/b ./blue/two ./deep', 'the longest prefix wins');
});

t.test('a pin covers the groups below it, and the mount starts offline with the same inodes', async (t) => {
  t.match(await failure('jcfs pin $M/teams/red/sub/blue; jcfs unpin $M/teams'), /it is not a pin/);
  t.match(await rig.sh('jcfs prune $M --all; jcfs pin $M/teams'), /all cached/);
  const inodes = () => rig.sh('cd $M/teams/red; stat -c%i . r sub/blue/b');
  const before = await inodes();
  await remountWithout(main, red, blue);
  t.equal(await rig.sh('cd $M/teams; cat plain red/sub/deep red/sub/blue/b'), 'plaindeepblue');
  t.equal(await inodes(), before);
  t.equal(await rig.sh('jcfs unpin $M/teams; jcfs pin --list $M'), 'nothing is pinned');
});

t.test('groups that are down stop no other, and their conflicts are resolved later', async (t) => {
  blue.members.a.link.up();
  t.equal(await rig.sh('cd $M/teams/red; echo 3 >sub/blue/two; jcfs sync sub/blue; cat $blue/two'), '3');
  t.equal(await states(), 'red offline,blue online');
  await rig.sh('echo mine >$M/teams/red/r; echo theirs >$red/r; echo 4 >$M/teams/red/sub/blue/two');
  main.members.a.link.up();
  t.match(await failure('jcfs sync $M'), /group red: offline/);
  t.equal(await rig.sh('cat $blue/two'), '4');
  red.members.a.link.up();
  t.match(await failure('jcfs sync $M'), /1 conflict .*teams\/red\/r/);
  await client.umount();
  t.match(await rig.sh('jcfs conflicts --cache-dir $C'), /^1000000001 +\S+\/teams\/red\/r:/);
  await client.mount();
  t.match(
    await rig.sh('jcfs conflicts $M/teams/red/r --keep mine; jcfs sync $M; cat $red/r'),
    /--restore 1000000001\nmine$/,
  );
  t.match(await rig.sh('jcfs conflicts $M --restore 1000000001'), /teams\/red\/r.*restored/);
  await rig.sh('rm $M/teams/red/r?*; jcfs sync $M');
});

for (const flags of ['--coherence close-to-open', '--coherence none', '--coherence strict', '--driver fuse-native']) {
  t.test(`a mount with ${flags} shows them, and gets past a group that is down`, async (t) => {
    const other = await main.addClient(flags.split(' '));
    red.members.a.link.cut();
    await other.mount();
    const script = `cd ${other.path}/teams; ls; echo '${flags}' >red/sub/blue/two; jcfs sync red/sub/blue; cat $blue/two`;
    t.equal(await rig.sh(script), `plain\nred\n${flags}`);
    t.match(await failure(`ls ${other.path}/teams/red`), /Input\/output error/);
    red.members.a.link.up();
    await other.sync();
    t.equal(
      await files(other.path),
      './teams/plain ./teams/red/r ./teams/red/sub/blue/b ./teams/red/sub/blue/two ./teams/red/sub/deep ./top',
    );
    t.equal(
      await rig.sh(
        `cd ${other.path}; mv top teams/red; mv teams/red/top .; find -printf "%i\\n" | sort | uniq -d; cat top`,
      ),
      'top',
    );
    await other.umount();
    main.members.a.link.cut();
    await other.mount();
    t.equal(await rig.sh(`cat ${other.path}/teams/red/sub/deep`), 'deep', 'it starts while the mounted group is down');
    await other.umount();
    main.members.a.link.up();
  });
}

t.test('a relay of a subfolder serves the groups below that', async (t) => {
  const args = [
    MAIN,
    'relay',
    `${main.members.a.address}/teams`,
    '--listen',
    'tcp://127.0.0.1:0',
    '--cache-dir',
    `${rig.env.T}/relay`,
  ];
  const relay = await startUntil(process.execPath, args, / on (tcp:\S+)/, { env: rig.env });
  t.teardown(() => relay.stop());
  const other = await rig.addClient();
  other.source = relay.match[1];
  await other.mount();
  t.equal(await files(other.path), './plain ./red/r ./red/sub/blue/b ./red/sub/blue/two ./red/sub/deep');
  t.equal(await rig.sh(`echo relayed >${other.path}/red/sub/blue/two; jcfs sync $T/relay; cat $blue/two`), 'relayed');
  await other.umount();
});

t.test('a detached group keeps its unsent work until it is sent', async (t) => {
  await files();
  await remountWithout(red);
  await rig.sh('echo unsent >$M/teams/red/late; jcfs group detach red; jcfs group detach blue');
  await eventually(async () => (await files('$M/teams')) === './plain ./red/hidden');
  t.match(await client.umount(), /group red: offline/);
  t.match(await rig.sh('jcfs status 2>&1'), /unsent changes? for the group red/);
  t.equal((await rig.sh('jcfs check --cache-dir $C')).match(/: ok/g).length, 3);
  t.equal(
    await rig.sh('jcfs salvage --cache-dir $C --to $T/saved >/dev/null; cat $T/saved/group-1-red/late'),
    'unsent',
  );
  red.members.a.link.up();
  await client.mount();
  t.equal(await rig.sh('jcfs sync $M; cat $red/late; ls $C/groups'), 'unsent\n1-red');
});

t.test('a mount of a lone controller shows the attachments of the group that it founds', async (t) => {
  await rig.serve([]);
  const group = new Group(rig, main.etcd, { name: 'late' });
  const member = Object.assign(await group.prepare('a'), { folder: rig.export, stateDir: rig.stateDir });
  member.link.targetPort = rig.port;
  const other = await (await group.addClient()).mount();
  t.equal(await rig.sh(`ls ${other.path}; test ! -e ${other.path}/blue`), '');
  await rig.server.stop();
  await member.start();
  await group.untilInSync();
  await blue.jcfs('attach', '--to', 'late', '--at', 'blue');
  await other.sync();
  t.equal(await rig.sh(`ls ${other.path}; cat ${other.path}/blue/b`), 'blue\nblue');
});

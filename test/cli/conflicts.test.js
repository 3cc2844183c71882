import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { ConflictCommand } from '../../dist/mount/conflict-command.js';
import { exactly } from '../support/assertions.js';
import { eventually } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { scratchFor } from '../support/scratch.js';

/** It lives in the mount and reads it, and resolves the conflict whose name is not UTF-8 by the path that it gets. */
const HOOK = `#!/bin/sh
printf '%s|%s|%s\\n' "$1" "\${2#"$JCFS_MOUNTPOINT"/}" "$(cat "$JCFS_MOUNTPOINT/both" | xargs)" >>"$T/calls"
case $2 in *odd*) jcfs conflicts "$2" --keep mine;; *both) echo broken >&2; exit 3;; esac
echo >>"$T/ended"
`;

t.test('conflicts are announced, listed with commands that work, merged, and got back', async (t) => {
  const rig = new Rig(t);
  writeFileSync(`${rig.export}/hook`, HOOK, { mode: 0o755 });
  const names = `both merged "-it's \\$(x)" $'odd\\xff'`;
  await rig.sh(`cd $S; for f in ${names}; do printf 'a\\r\\nb\\r\\nc' >"./$f"; done; echo a >both`);
  await rig.serve([]);
  const client = await rig.addClient(['-o', `on_conflict=mnt/hook 'two words;'`]);
  await client.mount();
  await rig.sh('cat $M/* >/dev/null');
  await client.goOffline();
  const edit = (root, text) => `cd ${root}; for f in ${names}; do printf '${text}' >"./$f"; done`;
  await rig.sh(`${edit('$M', 'A\\r\\nb\\r\\nc')}; ${edit('$S', 'a\\r\\nb\\r\\nCC')}; echo theirs >both`);
  client.link.up();
  await client.sync();
  await eventually(async () => (await rig.attempt('cat $T/ended | wc -l')).stdout === '3\n');
  await eventually(() => /status 3.*broken/.test(readFileSync(`${client.cache}/jcfs.log`, 'utf8')));
  t.strictSame(
    (await rig.sh('cat $T/calls')).split('\n').sort(),
    ["-it's $(x)", 'both', 'merged', 'odd\\xff'].map((name) => `two words;|${name}|theirs`),
  );

  const listed = JSON.parse(await client.jcfs('conflicts', client.path, '--json'));
  t.equal(listed.length, 3, 'the command has resolved one');
  const quoted = listed.find(({ path }) => path.endsWith('(x)'));
  t.match(quoted, { partial: false, mine: { size: 7 }, theirs: { size: 8, by: 'program' }, mergeable: true });
  const [, command] = /to remove mine: +(.*)/.exec(await client.jcfs('conflicts', quoted.path));
  t.ok(quoted.commands.some((each) => each.command === command));
  const [, undo] = /to get mine back: (.*)/.exec(await rig.sh(command));
  t.match(await rig.sh(`${undo}; cat $M/-it*restored*`), /: restored\nA\r\nb\r\nc$/);
  t.match(await rig.attempt('jcfs conflicts $M/both --merge'), {
    status: 1,
    stderr: /^jcfs: cannot merge, since the edits overlap.*\n$/,
  });
  t.match(await rig.sh('jcfs conflicts $M/both --keep both; ls $M/both*'), /kept both\n.*both\n.*both\.conflict-/);

  await client.umount();
  t.match(
    JSON.parse(await client.jcfs('conflicts', '--cache-dir', client.cache, '--discarded', '--json')),
    exactly([{ side: 'theirs', path: /odd\\xff$/ }, { side: 'mine' }]),
  );
  await client.mount();
  await rig.sh('jcfs conflicts $M/merged --merge; jcfs sync $M');
  t.equal(await rig.sh('cat $M/merged* $S/merged* $S/odd*'), 'A\r\nb\r\nCCA\r\nb\r\nCCA\r\nb\r\nc');

  await client.umount();
  const refusals = {
    "mount $A $M --on-conflict ''": /needs a program/,
    'mount $A $M --on-conflict "echo \'"': /cannot be split/,
    'mount $A $M --on-conflict true --coherence none': /--on-conflict needs a journal/,
    'conflicts $C --keep mine --merge': /cannot be used with/,
    'conflicts $C --restore x': /give the number/,
  };
  for (const [args, stderr] of Object.entries(refusals))
    t.match(await rig.attempt(`jcfs ${args}`), { status: 1, stderr }, args);
});

t.test('a command that is missing is logged, and the path is never run in its place', async (t) => {
  const folder = scratchFor(t);
  writeFileSync(`${folder}/f`, '#!/bin/sh\n', { mode: 0o755 });
  const reasons = [];
  const log = { warn: ({ reason }) => reasons.push(reason) };
  // The command does not keep the process alive by itself.
  const keepAlive = setInterval(() => {}, 1000);
  for (const text of [`${folder}/missing`, 'A=B'])
    await new ConflictCommand(text).run(folder, { number: 1, kind: 'both', path: 'f' }, log);
  clearInterval(keepAlive);
  t.strictSame(reasons, Array(2).fill('it ended with status 127'));
});

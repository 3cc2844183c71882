import t from 'tap';
import { Rig } from '../support/rig.js';

t.test('a first mount that fails leaves no cache, and removes nothing else', async (t) => {
  const rig = await Rig.start(t, { files: { f: 'data' }, mounts: 0 });
  const client = await rig.addClient();
  client.link.cut();
  await rig.sh('mkdir $T/own; touch $T/own/notes');
  const commands = [
    'mount $A $M',
    'mount $A $M --cache-dir $T/new/below',
    'mount $A $M --cache-dir $T/own',
    'relay $A --listen tcp://127.0.0.1:0 --cache-dir $T/relay',
  ];
  for (const command of commands) t.match(await rig.attempt(`jcfs ${command}`), { status: 1, stderr: /cannot use/ });
  t.equal(await rig.sh('cd $T; find . $HOME/.cache/jcfs -mindepth 1'), './own\n./own/notes');

  client.link.up();
  await client.mount();
  await rig.sh('cat $M/f');
  await client.umount();
  client.link.cut();
  t.match(await rig.attempt('jcfs mount $A $M --cache-dir $C --coherence strict'), { status: 1 });
  await client.mount();
  t.equal(await rig.sh('cat $M/f'), 'data', 'a cache that was there stays');
});

import t from 'tap';
import { Signal } from '../../dist/base/waiting.js';
import { Standby } from '../../dist/controller/9p/standby.js';
import { KEYLESS } from '../../dist/controller/peer.js';
import { World } from '../simulation/world.js';

function describedGroup() {
  const description = { name: 'g', epoch: 1, member: 'a', leader: 'a', members: [] };
  return { description, changed: new Signal(), describe: () => description };
}

t.test('a link follows the description of its group, however long', (t) => {
  const group = describedGroup();
  return World.run({ controller: { group } }, async (world, a) => {
    const { link } = a.vfs.context;
    t.same(link.group, group.description);
    group.description.later = 'x'.repeat(100_000);
    group.changed.notify();
    await link.changed.until(() => link.group.later === group.description.later);
  });
});

t.test('a link is moving for a limited time after its leader has gone', (t) =>
  World.run({ controller: { group: describedGroup() } }, async (world, a) => {
    const { link } = a.vfs.context;
    world.killController();
    await world.pause(3000);
    t.ok(link.isMoving);
    await world.startController();
    t.ok(await link.untilMoved());
    world.killController();
    await world.pause(10);
    t.equal(await link.untilMoved(), undefined);
    t.notOk(link.isMoving);
  }),
);

t.test('a link to a lone controller never moves', (t) =>
  World.run({}, async (world, a) => {
    world.killController();
    await world.pause(10);
    t.match(a.vfs.context.link, { isMoving: false, group: undefined });
  }),
);

t.test('a member that is not serving counts as offline, and says why', (t) =>
  World.run({}, async (world, a) => {
    const standby = new Standby({ group: describedGroup(), whyUnavailable: () => 'no leader' });
    world.killController();
    world.accept = (stream) => (standby.accept(stream, KEYLESS), true);
    await world.pause(1000);
    t.match(a.vfs.status(), { state: 'offline', lastError: 'the export is unavailable: no leader' });
  }),
);

import { join } from 'node:path';
import { captureDisks, Disks } from '../support/disks.js';
import { differences, listing } from '../support/listing.js';
import { Rig } from '../support/rig.js';
import { plant } from '../support/scratch.js';

/** Where the controller's state is. Outside, it keeps all that was written to it, as if the kernel had been quick. */
export const LAYOUTS = ['one disk', 'two disks', 'state outside'];

const syncFilesIn = (folder) => `find ${folder} -type f -exec sync --data {} +`;

/** Scripts for what else reaches the disks before the power goes, as the kernel or another program may cause. */
export const WRITEBACKS = {
  nothing: ':',
  // ext4 commits its whole journal for this: names, sizes and times, but not the bytes of other files.
  metadata: 'echo >>$D/unrelated; sync $D/unrelated',
  'the state': syncFilesIn('$STATE'),
  'the export': `${syncFilesIn('$S')}; sync $S`,
};

/** A rig whose server can lose power. In scripts, $D is the export's disk, and $STATE is the controller's state. */
export class PowerRig extends Rig {
  disks = [];

  async prepare({ layout = 'one disk', files = {}, mount = [], mounts = 2 } = {}) {
    const disks = await Disks.of(this);
    const addDisk = async (name) => {
      this.disks.push(await (await disks.make('256M')).mount(join(this.root, name)));
      return join(this.root, name);
    };
    const disk = await addDisk('disk');
    this.export = join(disk, 'export');
    if (layout === 'one disk') this.stateDir = join(disk, 'state');
    if (layout === 'two disks') this.stateDir = join(await addDisk('state-disk'), 'state');
    Object.assign(this.env, { S: this.export, D: disk, STATE: this.stateDir });
    plant(disk, { 'export/': '' });
    plant(this.export, files);
    await this.sh('sync --file-system $D');
    await this.serve([]);
    for (let count = 0; count < mounts; count++) await (await this.addClient(mount)).mount();
    return this;
  }

  /** Resolves to how the cut changed the export. The controller stays down until `boot`. */
  async cutPower(writeback = 'nothing') {
    await this.server.stop('SIGKILL');
    await this.sh(WRITEBACKS[writeback]);
    const losePageCache = await captureDisks(this.disks);
    for (const { link } of this.clients) link.cut();
    const before = await listing(this.export);
    await losePageCache();
    return differences(before, await listing(this.export));
  }

  async boot() {
    await this.serve();
    for (const { link } of this.clients) link.up();
  }
}

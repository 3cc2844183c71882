import { existsSync } from 'node:fs';
import { asNewcomer, INSTALLS, MOUNTED } from '../release/newcomer.js';
import { Rig } from '../support/rig.js';
import { expectSame, median } from './measure.js';

export const INSTALL_TARGETS = {
  async install(_, report) {
    for (const [name, install] of Object.entries(INSTALLS)) {
      if (!existsSync(install.file)) return console.log('| installing | not measured: run `make release` first | |');
      const rig = new Rig();
      const { output, seconds } = await asNewcomer(rig, { ...install, rounds: 5 }).finally(() => rig.close());
      expectSame(output, MOUNTED, name);
      report(`installing the ${name}`, seconds.install[0], 15, 's');
      report('its first mount over ssh, with the upload', seconds.first[0], 10, 's');
      report('a later mount', median(seconds.later), 1.5, 's');
      report('a later mount that starts the controller', median(seconds.restart), 1.5, 's');
    }
  },
};

import { readdirSync } from 'node:fs';
import t from 'tap';
import { mount } from '../../dist/index.js';
import { makeScratch, plant, removeScratch } from '../support/scratch.js';

t.test('the library refuses an unknown coherence mode before it makes a cache', async (t) => {
  const root = makeScratch();
  t.teardown(() => removeScratch(root));
  plant(root, { 'export/': '', 'mnt/': '' });
  const options = { source: `${root}/export`, mountpoint: `${root}/mnt`, cacheDir: `${root}/cache` };
  await t.rejects(mount({ ...options, coherence: 'loose' }), { code: 'EINVAL', message: /not a coherence mode/ });
  t.strictSame(readdirSync(root).sort(), ['export', 'mnt']);
});

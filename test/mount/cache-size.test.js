import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { CacheFolder } from '../../dist/mount/cache-folder.js';
import { plant, scratchFor } from '../support/scratch.js';

t.test('a cache that holds a link to itself, as with --cache-dir ~/.cache, has a size', async (t) => {
  const folder = scratchFor(t);
  plant(folder, { 'cache.db': '12345', 'jcfs/elsewhere/': '' });
  const link = join(folder, 'jcfs/elsewhere/link');
  symlinkSync(folder, link);
  t.equal(new CacheFolder(folder).bytes, 5);
  t.equal(new CacheFolder(link).bytes, 5);
});

/** Two views of a cache's unsent files, which must agree: the store's, and that of salvage, which reads raw pages. */
import { copyContents } from '../../dist/admin/salvage/contents.js';
import { planSalvage } from '../../dist/admin/salvage/plan.js';
import { isFile } from '../../dist/base/attributes.js';
import { changesContent } from '../../dist/journal/operations.js';
import { modeOf, sizeOf } from '../../dist/store/nodes.js';
import { RawCache } from '../../dist/store/raw/raw-cache.js';

/** The contents, sorted. Parts that are not cached read as zeros. */
export function unsentFiles(store) {
  store.storeStaged();
  const operations = [...store.oplog.all(), ...store.unflushed.all()].map(({ operation }) => operation);
  const edits = operations.filter((operation) => operation.kind === 'create' || changesContent(operation));
  return [...new Set(edits.map(({ node }) => store.nodes.find(node)))]
    .filter((node) => node && isFile(modeOf(node)))
    .filter(({ ino, liveness }) => liveness !== 'unlinked' || store.entries.entriesOf(ino).length > 0)
    .map((node) => store.extents.read(node.ino, { start: 0, end: sizeOf(node) }).toString('latin1'))
    .sort();
}

export function salvagedFiles(path) {
  const cache = new RawCache(path);
  try {
    const files = planSalvage(cache).objects.filter(({ node }) => isFile(modeOf(node)));
    const readBlock = cache.blockReader(new Set(files.flatMap(({ extents }) => extents.map(({ block }) => block))));
    const contentOf = (file) => {
      const bytes = Buffer.alloc(sizeOf(file.node));
      const { lost } = copyContents(file, readBlock, (data, offset) => data.copy(bytes, offset));
      // What was never cached of a file that the server no longer has is really lost.
      return lost.length > 0 && file.node.backingId !== '' ? `lost: ${JSON.stringify(lost)}` : bytes.toString('latin1');
    };
    return files.map(contentOf).sort();
  } finally {
    cache.close();
  }
}

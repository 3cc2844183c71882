/** Which programs run where. Each file but `SHARED_LOG` has one writer, so any other conflict is a bug. */

/** Files of records, with the role that writes each and where: S is the export, M and M2 are the mounts. */
export const FILES = {
  'server.log': { role: 'append', where: 'S' },
  'other.log': { role: 'append', where: 'M2' },
  'own.log': { role: 'append', where: 'M' },
  'server.table': { role: 'rewrite', where: 'S' },
  // Large enough to be read and written by deltas.
  'server.large': { role: 'rewrite', where: 'S' },
  'other.large': { role: 'save', where: 'M2' },
  'other.table': { role: 'rewrite_mapped', where: 'M2' },
  'server.regrown': { role: 'regrow', where: 'S' },
  'other.regrown': { role: 'regrow', where: 'M2' },
  'other.long': { role: 'regrow', where: 'M2' },
  'own.long': { role: 'regrow', where: 'M' },
  'server.replaced': { role: 'replace', where: 'S' },
  'other.replaced': { role: 'replace', where: 'M2' },
  'server.exchanged': { role: 'exchange', where: 'S' },
  'other.exchanged': { role: 'exchange', where: 'M2' },
  'swapped.large': { role: 'swap', where: 'S' },
  'own.ticked': { role: 'tick', where: 'M' },
};

/** Both mounts append to it. Appends on both sides of a cut link may conflict, but no line may be lost or torn. */
export const SHARED_LOG = 'shared.lines';
export const FOLDERS = 'folders';
export const REPOSITORY = 'repository';
export const DATABASE = 'rows.db';

/** One round's programs, as [role, where, name]. Only some of the files are busy in a round. */
export function castFor({ coherence, driver, isGroup }, random) {
  const cast = [
    ['grow_folders', 'S', FOLDERS],
    ['list_folders', 'M', FOLDERS],
    ['follow', 'M', 'server.log'],
    ['walk', 'M', 'server.log'],
    ['inherit_acls', 'M', 'inheriting'],
  ];
  for (const [name, { role, where }] of Object.entries(FILES)) {
    if (name !== 'server.log' && random.chance(0.4)) continue;
    // Strict mounts refuse shared mappings.
    cast.push([role === 'rewrite_mapped' && coherence === 'strict' ? 'rewrite' : role, where, name]);
    const reader = where === 'M' ? random.pick(['M', 'M2']) : 'M';
    if (name.endsWith('.log')) cast.push(['follow', reader, name]);
    // fuse-native has one page cache for each name.
    else if (role === 'swap' && driver === 'direct') cast.push(['keep_open', reader, name]);
    else cast.push([name.endsWith('.table') ? 'read_mapped' : 'read', reader, name]);
  }
  // In the other modes a write fails while the link is down, and neither program promises anything after that.
  if (coherence === 'journal') cast.push(['git', 'M', REPOSITORY], ['sqlite', 'M', DATABASE]);
  if (coherence === 'journal' && driver === 'direct')
    cast.push(['copy', 'M', 'other.large'], ['punch', 'M', 'own.sparse']);
  if (coherence === 'journal' && driver === 'direct')
    cast.push(['append_lines', 'M', SHARED_LOG], ['append_lines', 'M2', SHARED_LOG]);
  // A member that no longer leads would undo what is written in its folder.
  return isGroup ? cast.map(([role, where, name]) => [role, where === 'S' ? 'M2' : where, name]) : cast;
}

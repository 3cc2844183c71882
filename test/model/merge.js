/**
 * The model of conflicts: a pure three-way merge of trees. A tree maps ids to objects `{ id, folder, name, mode }`, of which
 * files have a `content` too. An id stands for an inode, so it stays through a rename, and a save has a new one. Our
 * tree also has `replacedBy`, which maps each file that a rename has replaced to the id of the renamed one.
 */
export const ROOT = 'root';
/** Ends the name of a conflict copy. */
export const MINE = '.MINE';

const isFile = (object) => object?.content !== undefined;
const isAt = (object, { folder, name }) => object.folder === folder && object.name === name;
const occupant = (tree, place) => [...tree.values()].find((object) => isAt(object, place));
const placeKey = ({ folder, name }) => `${folder}/${name}`;
const placeOf = ({ folder, name }) => ({ folder, name });
const isSame = (one, other) =>
  one && other && isAt(one, other) && one.content === other.content && one.mode === other.mode && !other.isTouched;
const limit = (mode, by) => mode & (by | 0o700);
const runnable = (mode) => mode | ((mode & 0o044) >> 2);

function mergeModes(base, ours, theirs) {
  if (ours === base || theirs === base) return ours === base ? theirs : ours;
  return ((base ^ ((ours ^ base) | (theirs ^ base))) & 0o700) | (ours & theirs & 0o077);
}

class Merge {
  conflicts = [];
  /** Our objects that are to get a name, with `isNew` unless the server has the object already. */
  arrivals = [];
  /** The ids of ours that have been dealt with. */
  done = new Set();
  /** By place: the rights that a file which is renamed to it keeps. */
  limits = new Map();

  constructor(base, ours, theirs) {
    Object.assign(this, { base, ours, theirs, tree: new Map(theirs) });
  }

  report(kind, { id }) {
    this.conflicts.push({ kind, id });
  }

  isChangedHere({ id }) {
    return this.base.has(id) && !isSame(this.base.get(id), this.ours.get(id));
  }

  /** The server's folder that takes what we put in this one. A folder that only we have merges with one of its name. */
  folderFor(id) {
    const folder = this.ours.get(id) ?? this.base.get(id);
    if (id === ROOT || this.theirs.has(id)) return id;
    const twin = occupant(this.theirs, { folder: this.folderFor(folder.folder), name: folder.name });
    return twin && !isFile(twin) && !this.base.has(twin.id) ? twin.id : id;
  }

  there({ folder, name }) {
    return { folder: this.folderFor(folder), name };
  }

  /** A save is an edit of the name, on either side. Lines added to a log follow it when it is rotated. */
  versionsOf(original) {
    const [saved, kept] = [occupant(this.ours, original), this.ours.get(original.id)];
    const ours = isFile(saved) && !this.base.has(saved.id) ? saved : kept;
    const [successor, moved] = [occupant(this.theirs, this.there(original)), this.theirs.get(original.id)];
    const appends = ours?.id === original.id && isAt(ours, original) && ours.content.startsWith(original.content);
    const isRotated = appends && ours.content !== original.content && moved && !moved.name.endsWith('~');
    const isSave = isFile(successor) && !this.isChangedHere(successor) && !isRotated;
    return { ours, theirs: isSave ? successor : moved, backup: ours === kept ? undefined : kept };
  }

  file(original) {
    const { ours, theirs, backup } = this.versionsOf(original);
    const isEdited = ours && (ours.id !== original.id || ours.content !== original.content);
    const isEditedThere = theirs && theirs.content !== original.content;
    const [isMoved, isMovedThere] = [ours && !isAt(ours, original), theirs && !isAt(theirs, this.there(original))];
    const keepBackup = (isWanted) => {
      if (backup && (isWanted || !backup.name.endsWith('~') || backup.content !== original.content))
        this.arrivals.push({ ...backup, id: `${backup.id}'`, isNew: true });
    };
    this.done.add(ours?.id);
    if (!ours) {
      if (isEditedThere || isMovedThere) this.report(isMovedThere ? 'undone' : 'kept', theirs);
      else if (!this.isInMovedFolder(original)) this.remove(original, theirs);
    } else if (!theirs || (isEdited && isEditedThere && ![theirs.content, original.content].includes(ours.content))) {
      if (!isEdited && !isMoved) return;
      const isTaken = !isMoved && occupant(this.theirs, this.there(original));
      const beside = isTaken || theirs;
      const mode = isFile(beside) ? limit(ours.mode, runnable(beside.mode)) : ours.mode;
      this.arrivals.push({ ...ours, id: `${ours.id}'`, mode, isNew: true, isRestored: true, mayMerge: !isTaken });
      keepBackup(!isTaken);
    } else this.combine(original, ours, theirs, backup, { isEdited, isEditedThere, isMoved, isMovedThere, keepBackup });
  }

  /** Whether a folder above the object has been removed here and moved there, and so keeps all that it holds. */
  isInMovedFolder({ folder: id }) {
    const [folder, there] = [this.base.get(id), this.theirs.get(id)];
    return Boolean(there) && !this.ours.has(id) && (!isAt(there, folder) || this.isInMovedFolder(folder));
  }

  /** A file stays if the rename that was to replace it is undone. A file that takes its name takes its privacy too. */
  remove(original, theirs) {
    const mover = this.base.get(this.ours.replacedBy.get(original.id));
    const [heir, moverThere] = [occupant(this.ours, original), mover && this.versionsOf(mover)];
    const isUndone = mover && !this.outcomeKeepsMove(mover, moverThere);
    if (!isUndone) this.tree.delete(theirs?.id);
    if (!isFile(heir) || !this.base.has(heir.id)) return;
    if (theirs) this.limits.set(placeKey(original), ~(original.mode & ~theirs.mode));
    else if (!isUndone) this.report('restored', heir);
  }

  /** Whether the renames of a file of the base take effect, or it is made anew under its last name. */
  outcomeKeepsMove(original, { ours, theirs, backup }) {
    const isEditedThere = theirs && theirs.content !== original.content;
    if (!ours || backup || ours.id !== original.id)
      return theirs && !isEditedThere && isAt(theirs, this.there(original));
    const isRecreated = !theirs || (isEditedThere && ![theirs.content, original.content].includes(ours.content));
    return isRecreated || isAt(theirs, this.there(original));
  }

  /** Both sides have a version, and their contents do not disagree. */
  combine(original, ours, theirs, backup, { isEdited, isEditedThere, isMoved, isMovedThere, keepBackup }) {
    const mode = mergeModes(original.mode, ours.mode, theirs.mode);
    const merged = { ...theirs, mode, content: isEdited && !isEditedThere ? ours.content : theirs.content };
    if (mode !== ours.mode && ours.mode !== original.mode) this.report('undone', merged);
    if (backup && !isEditedThere) {
      const moved = { ...theirs, content: backup.content, mode: mergeModes(original.mode, backup.mode, theirs.mode) };
      this.arrivals.push({ ...ours, mode, isNew: true });
      return this.move(moved, backup, isMovedThere);
    }
    keepBackup(true);
    if (isMoved) this.move(merged, ours, isMovedThere);
    else this.tree.set(merged.id, merged);
  }

  /** Of two renames of one object, the server's stands. */
  move(object, to, isMovedThere) {
    this.tree.set(object.id, object);
    if (isMovedThere) return isAt(object, this.there(to)) || this.report('undone', object);
    this.tree.delete(object.id);
    this.arrivals.push({ ...object, ...placeOf(to) });
  }

  /** A database is one version with its WAL. */
  database(main) {
    const places = ['', '-wal'].map((suffix) => ({ folder: main.folder, name: main.name + suffix }));
    const contents = (tree) => places.map((place) => occupant(tree, place)?.content);
    const [base, ours, theirs] = [this.base, this.ours, this.theirs].map(contents);
    const changes = (side) => side.some((content, index) => content !== base[index] && ours[index] !== theirs[index]);
    if (!changes(ours) || !changes(theirs)) return;
    for (const place of places) {
      const file = occupant(this.ours, place);
      this.done.add(file?.id).add(occupant(this.base, place)?.id);
      if (file)
        this.tree.set(`${file.id}'`, {
          ...file,
          id: `${file.id}'`,
          name: file.name.replace(main.name, main.name + MINE),
        });
    }
    this.report('both', main);
  }

  /** Puts back a folder that the server has removed, and those above it. */
  needFolder(id) {
    const there = this.folderFor(id);
    if (there === ROOT || this.tree.has(there) || this.arrivals.some((object) => object.id === there)) return;
    const folder = this.ours.get(id);
    this.arrivals.push({ ...folder, isNew: true, isRestored: this.base.has(id) });
    this.needFolder(folder.folder);
  }

  /** The server's object keeps its name. A new file with the same content is no conflict. */
  arrive({ isNew, isRestored, mayMerge = true, ...object }) {
    const place = this.there(object);
    object.mode = limit(object.mode, this.limits.get(placeKey(object)) ?? 0o777);
    const taken = occupant(this.tree, place);
    const isTwin =
      isNew && mayMerge && isFile(object) && taken?.content === object.content && !this.isChangedHere(taken);
    if (isTwin)
      return this.tree.set(taken.id, {
        ...taken,
        mode: ((taken.mode | object.mode) & 0o700) | (taken.mode & object.mode),
      });
    // Their version limits the copy by the mode that they gave it, whatever our own chmod makes of that.
    const theirMode = (this.theirs.get(taken?.id) ?? taken)?.mode;
    const mode = isNew && isFile(object) && isFile(taken) ? limit(object.mode, runnable(theirMode)) : object.mode;
    this.tree.set(object.id, { ...object, ...place, mode, name: place.name + (taken ? MINE : '') });
    if (taken || isRestored) this.report(taken ? 'both' : 'restored', object);
  }

  run() {
    const { base, ours, theirs, tree } = this;
    for (const object of base.values()) if (object.name.endsWith('.db')) this.database(object);
    for (const object of base.values())
      if (isFile(object) && !this.done.has(object.id) && this.isChangedHere(object)) this.file(object);
    for (const object of ours.values()) {
      const [before, there] = [base.get(object.id), theirs.get(object.id)];
      if (!before && isFile(object) && !this.done.has(object.id)) this.arrivals.push({ ...object, isNew: true });
      else if (!before && !isFile(object)) this.needFolder(object.id);
      else if (before && !isFile(object) && there && !isAt(object, before))
        this.move(there, object, !isAt(there, before));
      else if (before && !isFile(object) && !isAt(object, before)) this.report('undone', object);
    }
    for (const { folder } of [...this.arrivals]) this.needFolder(folder);
    const isEmpty = (id) => ![...tree.values()].some(({ folder }) => folder === id);
    for (const object of [...base.values()].reverse()) {
      const there = !isFile(object) && !ours.has(object.id) && theirs.get(object.id);
      if (there && this.isInMovedFolder(object)) continue;
      if (there && isEmpty(there.id) && isAt(there, object)) tree.delete(there.id);
      else if (there) this.report('kept', there);
    }
    for (const arrival of this.arrivals) this.arrive(arrival);
    return { tree, conflicts: this.conflicts };
  }
}

/** Returns the merged tree, and the conflicts as `{ kind, id }`. */
export const merge = (base, ours, theirs) => new Merge(base, ours, theirs).run();

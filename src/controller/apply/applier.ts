/**
 * Applies one operation of a cache to the tree, or refuses it.
 *
 * - The operation is checked against the tree as it is at that moment. If it would destroy another writer's content or
 *   take another object's name, it throws `Refused` and changes nothing.
 * - An intent is committed before the tree is changed (intent.ts). After a crash, `recover` credits the cache with
 *   whatever part of the operation took effect, so that the operation does not conflict with itself.
 * - Every operation but a creation is safe to repeat. For a creation, `recover` supplies the outcome instead. A cache
 *   repeats an append without its condition, so one that was moved to the file's end is refused the second time.
 *
 * A `node` in an operation is the cache's inode number. The shipment's bindings map it to the object's id.
 */
import { isFile, isFolder, typeOf, type Xattr } from '../../base/attributes.js';
import { FsError, hasCode } from '../../base/errors.js';
import { NO_NAME } from '../../base/names.js';
import {
  changesContent,
  changesNothing,
  mayHaveChosenTime,
  nodesOf,
  type Operation,
  type OperationOf,
  type Outcome,
  entriesOf,
  type Entry,
  type RefusalReason,
  type Shipment,
  subjectsOf,
} from '../../journal/operations.js';
import type { Condition } from '../../journal/conditions.js';
import { undoTornAppend } from './torn-appends.js';
import type { Context } from '../context.js';
import type { Editor, LocatedEntry, Shortcut } from './editor.js';
import { Exchanger, type Side } from './exchanger.js';
import { explains, type Intent, recordIntent, type Work } from './intent.js';
import { claimOf } from '../tracking/claims.js';
import type { Located } from '../tracking/reconciler.js';
import type { KnownObject } from '../state/catalog.js';
import { CROSSED } from '../state/crossings.js';
import { type Cause, lastForeignVersion } from '../tracking/versions.js';

export class Refused extends Error {
  constructor(readonly reason: RefusalReason) {
    super(reason);
  }
}

export type Creation = Extract<Outcome, { kind: 'created' }>;

export class Applier {
  readonly #context: Context;
  readonly #editor: Editor;
  readonly #cache: number;
  readonly #shipment: Work;
  readonly #creations: ReadonlyMap<number, Creation>;

  /** `creations` holds the outcomes of the cache's unacknowledged creations, whose ids it may lack, by inode number. */
  constructor(
    context: Context,
    editor: Editor,
    cache: number,
    shipment: Work,
    creations: ReadonlyMap<number, Creation>,
  ) {
    this.#context = context;
    this.#editor = editor;
    this.#cache = cache;
    this.#shipment = shipment;
    this.#creations = creations;
  }

  /** Throws `Busy` if a suspended job is working on an object that the operation needs. */
  checkUnclaimed(): void {
    if (!changesNothing(this.#shipment.operation)) this.#context.claims.checkUnclaimed(this.#neededIds());
  }

  /**
   * Flushes other writers' changes to the objects and entries that the operation names. If a power cut undid those
   * changes, the cache would have nothing to repeat the operation on. Resolves to false if no flush was needed.
   */
  async flushBase(): Promise<boolean> {
    const { operation } = this.#shipment;
    const { durability, state, locator } = this.#context;
    if (changesNothing(operation)) return false;
    const hasOtherAuthor = (node: number, name = NO_NAME): boolean =>
      durability.unflushed.hasOtherAuthor(this.#idOf(node), name, this.#cache);
    // An object that is about to be removed needs no flush: it can be removed again, whatever a power cut leaves in it.
    const replaced = operation.kind === 'rename' && !this.#shipment.isExchange && operation.replaced;
    const removed = operation.kind === 'remove' ? operation.node : replaced;
    const editedOutside = nodesOf(operation)
      .flatMap((node) => (node === removed ? [] : (state.catalog.get(this.#idOf(node)) ?? [])))
      .filter((object) => durability.mayHoldOutsideEdit(object));
    const isNeeded =
      editedOutside.length > 0 ||
      // Under a chosen time a cache knows its file by the bytes, and it has let go of those that it has overwritten.
      (mayHaveChosenTime(operation) &&
        nodesOf(operation).some((node) => durability.unflushed.isOverwritten(this.#idOf(node)))) ||
      nodesOf(operation).some((node) => hasOtherAuthor(node)) ||
      entriesOf(operation).some(({ folder, name }) => hasOtherAuthor(folder, name));
    if (!isNeeded) return false;
    await durability.flushOutsideEdits(
      editedOutside.map(({ id }) => id),
      claimOf({ needed: this.#neededIds() }),
    );
    locator.closeAll();
    return true;
  }

  /** Resolves to an outcome only for a creation. Throws `Refused` at a conflict. */
  async apply(condition: Condition, shortcut?: Shortcut): Promise<Creation | undefined> {
    const { operation, data } = this.#shipment;
    const editor = this.#editor;
    if (operation.kind === 'create')
      return this.#create(operation, condition.kind === 'inherits' ? condition.acls : undefined);
    if (operation.kind === 'link') await this.#link(operation);
    else if (operation.kind === 'remove') await this.#remove(operation);
    else if (operation.kind === 'rename') await this.#rename(operation, condition);
    else if (operation.kind === 'write' && condition.kind === 'append') await this.#append(operation, shortcut);
    else if (operation.kind === 'recheckEntry') await this.#recheck(operation);
    else if (operation.kind !== 'recheckNode' && operation.kind !== 'sync') {
      const subject = await this.#prepareSubject(operation);
      if (operation.kind === 'change') await editor.change(subject, operation.changes);
      else if (operation.kind === 'setXattr') await editor.setXattr(subject, operation.name, operation.value);
      else if (operation.kind === 'copy') await this.#copy(subject, operation);
      else {
        // A new kind of operation must not pass for a write.
        const { offset, time } = operation satisfies OperationOf<'write'>;
        if (data.length > 0) await editor.write(subject, offset, data, { mtime: time, shortcut });
      }
    }
    return undefined;
  }

  /** For an exchange, in place of `apply`. Resolves to false if its renames must be applied one by one. */
  async exchange(interim: Entry): Promise<boolean> {
    const result = await this.#exchanger().run({ ...interim, folder: this.#idOf(interim.folder) }, () => {
      for (const node of subjectsOf(this.#shipment.operation)) this.#checkMayMove(node);
      this.#recordIntent();
    });
    if (result === 'moved') throw new Refused('moved');
    return result === 'done';
  }

  /** After `recover`: whether the operation is an exchange that took effect. */
  get hasExchanged(): boolean {
    return this.#shipment.isExchange === true && this.#exchanger().hasTakenEffect;
  }

  /** The objects that the operation takes a name from. */
  unnamedIds(): number[] {
    const { operation } = this.#shipment;
    const takesNames = operation.kind === 'remove' || operation.kind === 'rename';
    return takesNames ? subjectsOf(operation).map((node) => this.#idOf(node)) : [];
  }

  /**
   * Journals every object and entry that the operation names, whether it was applied or refused. The cache skips the
   * records of whatever its unsent operations name, so it needs those records again afterwards.
   */
  echo(): void {
    const { state, scope } = this.#context;
    const note = (node: number, name = NO_NAME): void => {
      const id = this.#idOf(node);
      if (id === 0) return;
      if (scope && id !== scope.root && !scope.entryOf(id)) return this.#echoOutside(id);
      state.caches.addInterest(this.#cache, id, name !== NO_NAME);
      state.journalChange(id, name);
    };
    for (const { folder, name } of entriesOf(this.#shipment.operation)) note(folder, name);
    for (const node of subjectsOf(this.#shipment.operation)) {
      note(node);
      const names = this.#bindingOf(node)?.isUnlinked ? state.catalog.entriesOf(this.#idOf(node)) : [];
      for (const entry of names)
        if (scope?.containsEntry(entry) !== false) state.journalChange(entry.folder, entry.name);
    }
  }

  /**
   * Reconciles what an interrupted operation names, and credits the cache with the changes that the operation explains.
   * Resolves to the outcome if the operation is a creation that took effect.
   */
  async recover(intent: Intent): Promise<Creation | undefined> {
    const { operation } = this.#shipment;
    const { locator, reconciler } = this.#context;
    if (operation.kind === 'create') return this.#recoverCreation(operation, intent.acls);
    const own: Cause = { cache: this.#cache, content: changesContent(operation) ? 'changed' : 'untouched' };
    const causeFor = async (node: Located['node'] | undefined): Promise<Cause | undefined> => {
      const backingId = (await node?.stat())?.backingId;
      const subject = subjectsOf(operation)
        .map((named) => this.#catalogObject(named))
        .find((known) => known?.backingId === backingId);
      return node && subject && (await explains(this.#context, intent, subject.metadata.attributes, node))
        ? own
        : undefined;
    };
    const left = operation.kind === 'rename' ? entriesOf(operation).slice(0, intent.isExchange ? 2 : 1) : [];
    for (const { folder, name } of left) reconciler.identities.noteMovedFrom({ folder: this.#idOf(folder), name });
    for (const entry of entriesOf(operation).reverse()) {
      const folder = await locator.find(this.#idOf(entry.folder));
      const node = await folder?.node.child(entry.name);
      try {
        if (folder) await reconciler.reconcileChild(folder.id, entry.name, node, { cause: await causeFor(node) });
      } finally {
        node?.close();
      }
    }
    for (const node of subjectsOf(operation)) {
      const subject = await locator.find(this.#idOf(node));
      if (subject && intent.isAppend) await undoTornAppend(this.#context, intent, subject);
      // If another writer changed the file first, the operation would have been refused, and its repeat must be too.
      if (subject && this.#isCurrent(node)) await reconciler.reconcile(subject, await causeFor(subject.node));
    }
    return undefined;
  }

  /** The cache is told that the object is gone, but gains no interest in one that lives on outside its scope. */
  #echoOutside(id: number): void {
    const { state } = this.#context;
    if (state.isRetired(id)) state.caches.addInterest(this.#cache, id, false);
    if (state.caches.hasInterest(this.#cache, id)) state.journalChange(id, CROSSED);
  }

  /**
   * Takes the object at the name for the operation's own if it has the right type, is new to the catalog and, as a
   * file, is empty.
   */
  async #recoverCreation(operation: OperationOf<'create'>, acls?: Xattr[]): Promise<Creation | undefined> {
    const folder = await this.#context.locator.find(this.#idOf(operation.folder));
    const node = await folder?.node.child(operation.name);
    if (!folder || !node) return undefined;
    const { backingId, attributes } = await node.stat().finally(() => node.close());
    const untouched =
      typeOf(attributes.mode) === typeOf(operation.what.mode) && (!isFile(attributes.mode) || attributes.size === 0);
    if (!untouched || this.#context.state.catalog.withBackingId(backingId)) return undefined;
    if (attributes.mtime !== operation.time)
      await this.#editor.finishCreating({ folder, name: operation.name }, operation.what, operation.time, acls);
    const created = await this.#context.reconciler.reconcileEntry(folder, operation.name, {
      cause: { cache: this.#cache, content: 'untouched' },
    });
    return created && this.#creationOutcome(operation, created, isFolder(attributes.mode));
  }

  async #create(operation: OperationOf<'create'>, acls?: Xattr[]): Promise<Creation> {
    const { entry, found } = await this.#findDestination(operation.folder, operation.name);
    if (found && isFolder(found.metadata.attributes.mode) && isFolder(operation.what.mode))
      return this.#creationOutcome(operation, found, true);
    if (found) throw new Refused('taken');
    this.#recordIntent(acls);
    return this.#creationOutcome(
      operation,
      await refuseIfTaken(this.#editor.create(entry, operation.what, operation.time, acls)),
      false,
    );
  }

  /** `merged` means that the folder existed already, and the cache's new folder becomes that one. */
  #creationOutcome({ node }: OperationOf<'create'>, { id, metadata }: KnownObject, merged: boolean): Creation {
    const folder = isFolder(metadata.attributes.mode);
    if (folder && !merged) this.#context.reconciler.raiseCoverage(id, 'all');
    this.#context.state.caches.addInterest(this.#cache, id, folder);
    return { kind: 'created', sequence: this.#shipment.sequence, node, id, merged };
  }

  async #link(operation: OperationOf<'link'>): Promise<void> {
    const { entry, found } = await this.#findDestination(operation.folder, operation.name);
    if (found?.id === this.#idOf(operation.node)) return;
    if (found) throw new Refused('taken');
    await refuseIfTaken(this.#editor.link(entry, await this.#prepareSubject(operation)));
  }

  async #remove(operation: OperationOf<'remove'>): Promise<void> {
    const folder = await this.#context.locator.find(this.#idOf(operation.folder));
    const found = folder && (await this.#context.reconciler.reconcileEntry(folder, operation.name));
    if (!folder || !found) return;
    if (found.id !== this.#idOf(operation.node)) throw new Refused('moved');
    if (!this.#isCurrent(operation.node)) throw new Refused('changed');
    const subject = await this.#prepareSubject(operation);
    if (this.#isInUse(operation.node)) await subject.node.keepReadable?.();
    await this.#editor.unlink({ folder, name: operation.name }, subject);
    this.#holdIfInUse(operation.node, subject);
  }

  async #rename(operation: OperationOf<'rename'>, condition: Condition): Promise<void> {
    const { locator, reconciler } = this.#context;
    const id = this.#idOf(operation.node);
    const { entry: to, found: existingTarget } = await this.#findDestination(operation.toFolder, operation.toName);
    const folder = await locator.find(this.#idOf(operation.folder));
    const source = folder && (await reconciler.reconcileEntry(folder, operation.name));
    if (!folder || source?.id !== id) {
      if (existingTarget?.id === id) return;
      throw new Refused((await locator.find(id)) ? 'moved' : 'gone');
    }
    this.#checkMayMove(operation.node);
    const { replaced = 0 } = operation;
    if (existingTarget && (existingTarget.id !== this.#idOf(replaced) || !this.#isCurrent(replaced)))
      throw new Refused('taken');
    if (condition.kind === 'replaces' && !(await this.#mayReplace(replaced, existingTarget, condition)))
      throw new Refused('taken');
    const overwritten = existingTarget && (await locator.find(existingTarget.id));
    if (this.#isInUse(replaced)) await overwritten?.node.keepReadable?.();
    this.#recordIntent();
    await refuseIfTaken(this.#editor.rename({ folder, name: operation.name }, to, overwritten));
    if (overwritten) this.#holdIfInUse(replaced, overwritten);
  }

  /** A file that makes way for a new version must not take another writer's edit along. */
  #checkMayMove(node: number): void {
    if (this.#bindingOf(node)?.isSuperseded && !this.#isCurrent(node)) throw new Refused('changed');
  }

  #exchanger(): Exchanger {
    const { operation } = this.#shipment;
    const ids = subjectsOf(operation).map((node) => this.#idOf(node));
    const sides = entriesOf(operation).map(({ folder, name }, at) => ({
      id: ids[at],
      folder: this.#idOf(folder),
      name,
    }));
    return new Exchanger(this.#context, this.#editor, ...(sides as [Side, Side]));
  }

  /** Whether no other writer has removed or moved the file that a rename is to replace, or has changed its mode. */
  async #mayReplace(
    replaced: number,
    atName: KnownObject | undefined,
    { modes, foreignVersion }: Extract<Condition, { kind: 'replaces' }>,
  ): Promise<boolean> {
    const id = this.#idOf(replaced);
    if (id === 0 || (atName && modes.includes(atName.metadata.attributes.mode))) return true;
    const elsewhere = atName ? undefined : await this.#context.locator.find(id);
    const object = elsewhere ? await this.#context.reconciler.reconcile(elsewhere) : atName;
    return object !== undefined && lastForeignVersion(this.#cache, object.changeCounter) === foreignVersion;
  }

  async #append(write: OperationOf<'write'>, shortcut: Shortcut | undefined): Promise<void> {
    const { data } = this.#shipment;
    const subject = await this.#findSubject(write);
    const size = this.#catalogObject(write.node)?.metadata.attributes.size ?? 0;
    const isMoved = !this.#isCurrent(write.node);
    const offset = isMoved ? size : write.offset;
    // As for a write under a record lock, the cache is about to drop the bytes that it would need for a repeat.
    if (isMoved) this.#context.durability.flushBeforeReply();
    this.#editor.checkWritable();
    recordIntent(
      this.#context,
      this.#cache,
      { ...this.#shipment, operation: { ...write, offset } },
      { isAppend: offset === size },
    );
    if (data.length === 0) return;
    // With the operation's mtime, a cache's recovery would take the file for its own, and write at the old offset.
    if (isMoved) await this.#editor.append(subject, data, undefined);
    else if (offset === size && !shortcut) await this.#editor.append(subject, data, write.time);
    else await this.#editor.write(subject, offset, data, { mtime: write.time, shortcut });
  }

  async #copy(subject: Located, { sourceId, length }: OperationOf<'copy'>): Promise<void> {
    const source = await this.#context.locator.find(sourceId, this.#cache);
    if (!source) throw new FsError('ESTALE');
    await this.#editor.copy(subject, source, length);
  }

  async #recheck({ folder, name }: OperationOf<'recheckEntry'>): Promise<void> {
    const located = await this.#context.locator.find(this.#idOf(folder));
    if (located) await this.#context.reconciler.reconcileEntry(located, name);
  }

  async #findDestination(
    folderNode: number,
    name: LocatedEntry['name'],
  ): Promise<{ entry: LocatedEntry; found: KnownObject | undefined }> {
    const folder = await this.#context.locator.find(this.#idOf(folderNode));
    if (!folder) throw new Refused('folderGone');
    await this.#context.reconciler.reconcile(folder);
    return { entry: { folder, name }, found: await this.#context.reconciler.reconcileEntry(folder, name) };
  }

  async #findSubject({ node }: { node: number }): Promise<Located> {
    const subject = await this.#context.locator.find(this.#idOf(node), this.#cache);
    if (!subject) throw new Refused('gone');
    await this.#context.reconciler.reconcile(subject);
    return subject;
  }

  /** Finds the object that the operation acts on, checks for a conflict, and records the intent. */
  async #prepareSubject(operation: Extract<Operation, { node: number }>): Promise<Located> {
    const subject = await this.#findSubject(operation);
    if (changesContent(operation) && !this.#isCurrent(operation.node)) {
      if (!this.#isUnderRecordLock(operation) && !this.#emptiesEmptyFile(operation)) throw new Refused('changed');
      // The record of the other writer's change makes the cache drop its bytes of the file, those of this write
      // included, so it could not ship this write again.
      this.#context.durability.flushBeforeReply();
    }
    this.#recordIntent();
    return subject;
  }

  /** Whether the operation is a write within a byte range that its cache has locked. */
  #isUnderRecordLock(operation: Operation): boolean {
    if (operation.kind !== 'write') return false;
    const { node, offset, length } = operation;
    return this.#context.outside.isReserved(this.#idOf(node), this.#cache, { start: offset, end: offset + length });
  }

  /** Truncating an empty file destroys nothing. Programs do it each time they open a lock file with O_TRUNC. */
  #emptiesEmptyFile(operation: Operation): boolean {
    if (operation.kind !== 'change' || operation.changes.size !== 0) return false;
    return this.#catalogObject(operation.node)?.metadata.attributes.size === 0;
  }

  #recordIntent(acls?: Xattr[]): void {
    this.#editor.checkWritable();
    recordIntent(this.#context, this.#cache, this.#shipment, { acls });
  }

  /** Keeps an object that has lost its last name readable for the cache, where a program may have it open. */
  #holdIfInUse(node: number, object: Located): void {
    if (this.#isInUse(node) && !this.#context.state.catalog.isNamed(object.id))
      this.#context.locator.hold(object, this.#cache);
  }

  #isInUse(node: number): boolean {
    return this.#bindingOf(node)?.inUse === true;
  }

  #bindingOf(node: number): Shipment['bindings'][number] | undefined {
    return this.#shipment.bindings.find((binding) => binding.node === node);
  }

  /** The id of the object that the cache's inode number stands for, or 0 if it has none. */
  #idOf(node: number): number {
    return this.#bindingOf(node)?.id || (this.#creations.get(node)?.id ?? 0);
  }

  #neededIds(): number[] {
    const { operation } = this.#shipment;
    const ids = nodesOf(operation).map((node) => this.#idOf(node));
    return [...ids, operation.kind === 'copy' ? operation.sourceId : 0].filter((id) => id !== 0);
  }

  #catalogObject(node: number): KnownObject | undefined {
    return this.#context.state.catalog.get(this.#idOf(node));
  }

  /**
   * Whether the file's content is free of other writers' changes since the data version that the operation builds on.
   */
  #isCurrent(node: number): boolean {
    const object = this.#catalogObject(node);
    if (!object || !isFile(object.metadata.attributes.mode)) return true;
    return lastForeignVersion(this.#cache, object.dataCounter) === this.#bindingOf(node)?.dataVersion;
  }
}

/** A program on the server can still take the name between the check and the system call. */
async function refuseIfTaken<T>(work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    throw hasCode(error, 'EEXIST', 'ENOTEMPTY') ? new Refused('taken') : error;
  }
}

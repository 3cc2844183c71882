/**
 * The folders that lead to an attached group, where the group above has none. The first change in a stand-in makes the real
 * folder. A program may be working in the stand-in by then, so it lives on as another name for the real folder, its
 * `backing`, for as long as the kernel holds it.
 */
import type { Name } from '../../base/names.js';
import { ROOT_INO } from '../filesystem.js';
import { MAX_SLOT, SLOT_WIDTH } from './branch.js';

const FIRST_INO = (MAX_SLOT + 1) * SLOT_WIDTH + ROOT_INO + 1;

export interface StandIn {
  readonly ino: number;
  readonly path: Name;
  backing: number | undefined;
}

export class StandIns {
  readonly #all: StandIn[] = [];
  readonly #byPath = new Map<Name, StandIn>();
  readonly #byBacking = new Map<number, StandIn>();

  withIno(ino: number): StandIn | undefined {
    return ino < FIRST_INO ? undefined : this.#all[ino - FIRST_INO];
  }

  backedBy(ino: number): StandIn | undefined {
    return this.#byBacking.get(ino);
  }

  at(path: Name): StandIn {
    let standIn = this.#byPath.get(path);
    if (standIn) return standIn;
    this.#all.push((standIn = { ino: FIRST_INO + this.#all.length, path, backing: undefined }));
    this.#byPath.set(path, standIn);
    return standIn;
  }

  setBacking(standIn: StandIn, backing: number | undefined): void {
    if (standIn.backing !== undefined && this.backedBy(standIn.backing) === standIn)
      this.#byBacking.delete(standIn.backing);
    standIn.backing = backing;
    if (backing !== undefined) this.#byBacking.set(backing, standIn);
  }
}

/** The paths at which groups are attached, as a tree of names. */
import { joinPath, type Name, NO_NAME, splitPath } from '../../base/names.js';
import type { Branch } from './branch.js';

/** A path at which a group is attached, or one that leads to such a path. */
export class Junction {
  readonly children = new Map<Name, Junction>();

  constructor(
    readonly parent: Junction | undefined,
    readonly name: Name,
    /** The group that is attached here. */
    readonly branch: Branch | undefined,
  ) {}

  get path(): Name {
    return this.parent?.parent ? joinPath([this.parent.path, this.name]) : this.name;
  }

  /** The group that has the files here: the one whose path is the longest prefix. */
  get owner(): Branch {
    return this.branch ?? (this.parent as Junction).owner;
  }
}

export class Junctions {
  readonly top: Junction;
  /** The last name of every junction. A call on any other name needs no further look. */
  readonly names = new Set<Name>();
  /** The number of names in the longest path. */
  readonly depth: number = 0;

  readonly #byPath = new Map<Name, Junction>();
  readonly #byBranch = new Map<Branch, Junction>();

  constructor(top: Branch, attached: ReadonlyMap<Name, Branch>) {
    this.top = new Junction(undefined, NO_NAME, top);
    this.#byBranch.set(top, this.top);
    // The shorter paths come first, so that each junction is made together with its group.
    for (const [path, branch] of [...attached].sort(([one], [other]) => one.length - other.length)) {
      const names = splitPath(path);
      let junction = this.top;
      for (const [index, name] of names.entries())
        junction =
          junction.children.get(name) ?? this.#add(junction, name, index === names.length - 1 ? branch : undefined);
      this.#byBranch.set(branch, junction);
      this.depth = Math.max(this.depth, names.length);
    }
  }

  at(path: Name): Junction | undefined {
    return this.#byPath.get(path);
  }

  /** Undefined for a group that has been detached. */
  of(branch: Branch): Junction | undefined {
    return this.#byBranch.get(branch);
  }

  #add(parent: Junction, name: Name, branch: Branch | undefined): Junction {
    const junction = new Junction(parent, name, branch);
    parent.children.set(name, junction);
    this.names.add(name);
    this.#byPath.set(junction.path, junction);
    return junction;
  }
}

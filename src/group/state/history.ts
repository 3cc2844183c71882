/** Positions in a group's log, and whether a member's history has them. */

/** An entry of the log. Two members that have the same position have the same entries up to there. */
export interface Position {
  term: number;
  index: number;
}

/** One time of leading. Its id is random, since epochs can repeat after etcd has lost its data. */
export interface Term {
  id: number;
  first: number;
}

export interface History {
  /** Oldest first. */
  terms: Term[];
  /** The index of the last entry. */
  head: number;
}

export function contains({ terms, head }: History, { term, index }: Position): boolean {
  return index === 0 || (index <= head && terms.findLast(({ first }) => first <= index)?.id === term);
}

/**
 * A history is a list, for each process, of { kind: 'read' | 'write', file, value, start, end, failed }.
 * Every written value is unique, and files start as 0. A write that failed may have taken effect at any time, or never.
 */

/** Whether some one order of all calls keeps each process's own order, and has each read see the last write. */
export function isSequentiallyConsistent(history) {
  const reads = history.flat().filter(({ kind, failed }) => kind === 'read' && !failed);
  const uncertain = history
    .flat()
    .filter(({ kind, failed, value }) => kind === 'write' && failed && reads.some((read) => read.value === value));
  const lines = [
    ...history.map((calls) => calls.filter(({ failed }) => !failed)),
    ...uncertain.map((write) => [write]),
  ];
  const tried = new Set();

  const search = (positions, values) => {
    // Take every read that matches the current value at once: doing so never rules out a valid order.
    const at = positions.map((position, line) => {
      const fits = (call) => call?.kind === 'read' && call.value === (values[call.file] ?? 0);
      while (fits(lines[line][position])) position++;
      return position;
    });
    if (at.every((position, line) => position === lines[line].length)) return true;
    const ref = JSON.stringify([at, Object.entries(values).sort()]);
    if (tried.has(ref)) return false;
    tried.add(ref);
    const isStillRead = (file) =>
      lines.some((calls, line) =>
        calls
          .slice(at[line])
          .some((call) => call.kind === 'read' && call.file === file && call.value === (values[file] ?? 0)),
      );
    return at.some((position, line) => {
      const call = lines[line][position];
      return (
        call?.kind === 'write' &&
        !isStillRead(call.file) &&
        search(at.with(line, position + 1), { ...values, [call.file]: call.value })
      );
    });
  };
  return search(
    lines.map(() => 0),
    {},
  );
}

/** Reads that began after a write had returned, and still saw what that write replaced. */
export function staleReads(history) {
  const calls = history.flat();
  const writes = calls.filter(({ kind, failed }) => kind === 'write' && !failed);
  return calls.filter(({ kind, failed, file, value, start }) => {
    const writtenBy = value === 0 ? -Infinity : (writes.find((write) => write.value === value)?.end ?? Infinity);
    return (
      kind === 'read' &&
      !failed &&
      writes.some((write) => write.file === file && write.start > writtenBy && write.end < start)
    );
  });
}

/** Where the fuse-native driver falls short of the direct one. The acceptance suite reads this list too. */
export const FUSE_NATIVE_LIMITS = {
  preciseTimes: 'file times are set and shown in whole milliseconds, and those before 1970 show as 1970',
  singleTime: 'setting only one of the two file times (touch -m) has no effect',
  callerIds: 'new files belong to the mounting user, whoever makes them',
  interrupts: 'Ctrl-C waits for a blocked call to end',
  openFiles: 'a file that is held open may show its old bytes or size until it is opened again',
  renameFlags: 'renameat2 flags, O_TMPFILE, fallocate and SEEK_HOLE are not supported',
  xattrNames: 'names of extended attributes must be UTF-8',
  defaultAcls: 'the umask applies even in a folder with a default ACL',
  deviceFiles: "a foreign server's device files read as empty",
  speed: 'the kernel caches no names or attributes, so every call comes to the mount process',
} as const;

import { existsSync, readFileSync, statfsSync, statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { systemCodeOf } from '../crypto/errors.ts'

/** As Linux names them, without the `fuse.` of those that run in user space. */
const networkTypes = new Set([
  ...['nfs', 'nfs4', 'cifs', 'smb3', '9p', 'afs', 'ceph', 'ceph-fuse', 'coda', 'gfs2', 'glusterfs', 'gpfs', 'lustre'],
  ...['ocfs2', 'vboxsf', 'sshfs', 'rclone', 's3fs', 'gcsfuse', 'juicefs', 'gvfsd-fuse'],
])
/** `VT_NFS`. macOS numbers its other network file systems as it loads them. */
const darwinNfs = 2

/** The type of the network file system on a device, if that is what it holds, from the text of proc_pid_mountinfo(5). */
export function networkTypeIn(mountInfo: string, device: bigint): string | undefined {
  // As glibc's `major` and `minor`.
  const major = ((device >> 8n) & 0xfffn) | ((device >> 32n) & 0xffff_f000n)
  const minor = (device & 0xffn) | ((device >> 12n) & 0xffff_ff00n)
  const mounts = mountInfo.split('\n').map((line) => line.split(' '))
  const mount = mounts.find((fields) => fields[2] === `${major}:${minor}`)
  const type = mount?.[mount.indexOf('-', 6) + 1]?.replace(/^fuse\./, '')
  return type !== undefined && networkTypes.has(type) ? type : undefined
}

function networkTypeOf(folder: string): string | undefined {
  let existing = resolve(folder)
  while (!existsSync(existing) && existing !== dirname(existing)) existing = dirname(existing)
  try {
    if (process.platform === 'darwin') return statfsSync(existing).type === darwinNfs ? 'nfs' : undefined
    return networkTypeIn(readFileSync('/proc/self/mountinfo', 'latin1'), statSync(existing, { bigint: true }).dev)
  } catch (error) {
    if (systemCodeOf(error) === undefined) throw error
    return undefined
  }
}

/** SQLite's write-ahead log needs shared memory and locks, which such a file system does not keep right. */
export function networkFolderWarning(folder: string): string | undefined {
  const type = networkTypeOf(folder)
  return (
    type &&
    `${folder} is on a network file system (${type}), where its databases can be corrupted. Move it to a local disk.`
  )
}

import { mkdirSync } from 'node:fs'
import { mkdir, open, readdir, rename, rm, statfs } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { concat } from 'uint8arrays/concat'
import { totalLength } from '../crypto/bytes.ts'
import { systemCodeOf } from '../crypto/errors.ts'
import { Turns } from './turns.ts'

export interface DiskFile {
  /** Fewer bytes come back only at the end of the file. */
  read(position: number, length: number): Promise<Uint8Array>
  write(position: number, parts: readonly Uint8Array[]): Promise<void>
  sync(): Promise<void>
  close(): Promise<void>
}

/** One folder, as a parameter, so that the simulator can drop unsynced writes. Paths are relative to it. */
export interface Disk {
  database(path: string): DatabaseSync
  /** An empty file, with the folders above it. */
  create(path: string): Promise<DiskFile>
  open(path: string): Promise<DiskFile>
  /** Renames a file, and returns once the new name would survive a power cut. */
  publish(from: string, to: string): Promise<void>
  /** Removes a file or a folder, if it is there. */
  remove(path: string): Promise<void>
  list(folder: string): Promise<string[]>
  freeBytes(): Promise<number>
}

/** Writes a small file whole, so that a power cut leaves the old one or the new. */
export async function replaceFile(disk: Disk, path: string, bytes: Uint8Array): Promise<void> {
  const file = await disk.create(`${path}.new`)
  try {
    await file.write(0, [bytes])
    await file.sync()
  } finally {
    await file.close()
  }
  await disk.publish(`${path}.new`, path)
}

export async function syncFolder(path: string): Promise<void> {
  await using folder = await open(path, 'r')
  await folder.sync()
}

async function openFile(path: string, flags: string): Promise<DiskFile> {
  const handle = await open(path, flags, 0o600)
  return {
    async read(position, length) {
      const buffer = Buffer.allocUnsafe(length)
      let filled = 0
      while (filled < length) {
        const { bytesRead } = await handle.read(buffer, filled, length - filled, position + filled)
        if (bytesRead === 0) break
        filled += bytesRead
      }
      return buffer.subarray(0, filled)
    },
    async write(position, parts) {
      // A disk that is nearly full takes part of a write and reports no error until the next one.
      let done = (await handle.writev(parts, position)).bytesWritten
      const length = totalLength(parts)
      while (done < length)
        done += (await handle.write(concat([...parts]), done, length - done, position + done)).bytesWritten
    },
    sync: () => handle.datasync(),
    close: () => handle.close(),
  }
}

export function systemDisk(root: string): Disk {
  mkdirSync(root, { recursive: true, mode: 0o700 })
  const at = (path: string) => join(root, path)
  const making = new Turns<string>()
  const makeFolderFor = (path: string) => {
    const folder = resolve(dirname(at(path)))
    // In turn, or a second caller could find the folder before the first has synced its name.
    return making.take('folders', async () => {
      const first = await mkdir(folder, { recursive: true, mode: 0o700 })
      // The name of each new folder is in the one above it.
      for (let made = folder; first && made.startsWith(first); made = dirname(made)) await syncFolder(dirname(made))
    })
  }
  return {
    database(path) {
      mkdirSync(dirname(at(path)), { recursive: true, mode: 0o700 })
      return new DatabaseSync(at(path), { timeout: 30_000 })
    },
    async create(path) {
      await makeFolderFor(path)
      return openFile(at(path), 'w+')
    },
    open: (path) => openFile(at(path), 'r'),
    async publish(from, to) {
      await makeFolderFor(to)
      await rename(at(from), at(to))
      // Sync the folder too: after a power cut the rename may be lost, and a receipt would then be a lie.
      await syncFolder(dirname(at(to)))
    },
    remove: (path) => rm(at(path), { force: true, recursive: true }),
    list: (folder) =>
      readdir(at(folder)).catch((error: unknown) => {
        if (systemCodeOf(error) === 'ENOENT') return []
        throw error
      }),
    async freeBytes() {
      const { bavail, bsize } = await statfs(root)
      return bavail * bsize
    },
  }
}

/** For a database that lasts only while it is open. SQLite spills it to a private temporary file if it grows. */
export const scratchDisk: Pick<Disk, 'database'> = { database: () => new DatabaseSync('') }

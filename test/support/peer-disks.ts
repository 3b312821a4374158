import { cpSync, existsSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { rowSum } from '../../platform/row-sum.ts'

const files = { keyserver: 'keyserver.db', storage: 'storage.db', auditor: 'auditor.db' }

/** Runs one statement on the database of a peer of a local network, behind its back. Returns the rows. */
export function behindBack(peer, sql, ...values) {
  using database = new DatabaseSync(join(peer.dir, files[peer.roles[0]]), { timeout: 5000 })
  database.function('flip', (bytes) => bytes.map((byte, i) => (i === bytes.length - 1 ? byte ^ 1 : byte)))
  database.function('row_sum', { varargs: true }, rowSum)
  return database.prepare(sql).all(...values)
}

export const rotShare = (peer) => behindBack(peer, 'UPDATE shares SET share = flip(share)')

/** Lets a test fill the disks of a local network's peers: no file can then be written, and no database can grow. */
export function fillableDisks(network) {
  const full = new Set()
  const databases = []
  const limit = ({ id, database }) => {
    if (database.isOpen) database.exec(`PRAGMA max_page_count = ${full.has(id) ? 1 : 2 ** 30}`)
  }
  const surroundings = network.surroundings.bind(network)
  network.surroundings = (caller, ...rest) => {
    const { disk, ...place } = surroundings(caller, ...rest)
    const { id } = caller
    const noRoom = () => Promise.reject(Object.assign(new Error('ENOSPC: no space left'), { code: 'ENOSPC' }))
    const fillable = {
      database(path) {
        databases.push({ id, database: disk.database(path) })
        limit(databases.at(-1))
        return databases.at(-1).database
      },
      create: (path) => (full.has(id) ? noRoom() : disk.create(path)),
      freeBytes: async () => (full.has(id) ? 0 : disk.freeBytes()),
    }
    return { ...place, disk: { ...disk, ...fillable } }
  }
  const set = (change) => (peers) => {
    for (const { id } of peers) full[change](id)
    databases.forEach(limit)
  }
  return { fill: set('add'), empty: set('delete') }
}

/** The files in a peer's folder, or in its `pieces` or `codewords`. */
export function filesIn({ dir }, folder = '') {
  if (!existsSync(join(dir, folder))) return []
  return readdirSync(join(dir, folder), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name))
    .sort()
}

/** Backs up a peer's folder, or the files in it that begin with `only`. Returns the function that restores them. */
export async function backUp(network, name, only = '') {
  const { dir } = network.peer(name)
  const copy = network.scratch()
  const replace = async (from, to, start) => {
    await network.stop(name)
    const chosen = (folder) => readdirSync(folder).filter((file) => file.startsWith(only))
    for (const file of chosen(to)) rmSync(join(to, file), { recursive: true })
    for (const file of chosen(from)) cpSync(join(from, file), join(to, file), { recursive: true })
    if (start) await network.start(name)
  }
  await replace(dir, copy, true)
  return ({ start = true } = {}) => replace(copy, dir, start)
}

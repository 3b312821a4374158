import assert from 'node:assert/strict'
import { mkdtempDisposableSync, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as pause } from 'node:timers/promises'
import { systemDisk } from '../../platform/disk.ts'

test('a file that is published into new folders has every folder above it synced', async (t) => {
  using root = mkdtempDisposableSync(join(tmpdir(), 'strew-disk-'))
  const disk = systemDisk(root.path)
  await (await disk.create('draft')).close()
  await using handle = await open(root.path)
  const synced = new Set()
  t.mock.method(Object.getPrototypeOf(handle), 'sync', async function () {
    synced.add((await this.stat()).ino)
  })

  await disk.publish('draft', 'pieces/vault/piece')
  const folders = ['.', 'pieces', 'pieces/vault']
  assert.deepEqual(synced, new Set(folders.map((folder) => statSync(join(root.path, folder)).ino)))
})

test('a second file in a new folder waits until the name of that folder is synced', async (t) => {
  using root = mkdtempDisposableSync(join(tmpdir(), 'strew-disk-'))
  const disk = systemDisk(root.path)
  for (const name of ['a', 'b']) await (await disk.create(name)).close()
  await using handle = await open(root.path)
  const { ino } = await handle.stat()
  const [reached, events] = [Promise.withResolvers(), []]
  t.mock.method(Object.getPrototypeOf(handle), 'sync', async function () {
    if ((await this.stat()).ino !== ino) return
    reached.resolve()
    await pause(200)
    events.push('synced')
  })

  const first = disk.publish('a', 'vault/a')
  await reached.promise
  await Promise.all([first, disk.publish('b', 'vault/b').then(() => events.push('published'))])
  assert.deepEqual(events, ['synced', 'published'])
})

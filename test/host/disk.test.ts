import assert from 'node:assert/strict'
import { mkdtempDisposableSync, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { systemDisk } from '../../network/disk.ts'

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

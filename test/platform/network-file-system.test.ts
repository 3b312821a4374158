import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import fc from 'fast-check'
import { Database } from '../../platform/database.ts'
import { systemDisk } from '../../platform/disk.ts'
import { networkTypeIn } from '../../platform/network-file-system.ts'
import { fuzz } from '../support/fuzz.ts'

const mounts = `25 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw
61 25 0:52 / /mnt/my\\040files rw,relatime shared:30 master:2 - nfs4 server:/export rw,vers=4.2
62 25 0:300 / /mnt/far rw,nosuid - fuse.sshfs ada@server: rw
63 25 0:54 / /mnt/nfs rw - fuseblk nfs rw
`

test('a folder is known to be on a network file system by the type of its own device', () => {
  const devices = [0x801n, 52n, 0x10_002cn, 54n, 99n]
  assert.deepEqual(
    devices.map((device) => networkTypeIn(mounts, device)),
    [undefined, 'nfs4', 'sshfs', undefined, undefined],
  )
})

test("no other line of the mount table changes a device's type", () =>
  fuzz(
    fc.property(fc.string({ unit: 'binary' }), fc.nat(mounts.length), (noise, cut) => {
      assert.equal(networkTypeIn(`${mounts}${noise}`, 52n), 'nfs4')
      assert.equal(networkTypeIn(mounts.slice(0, cut), 0x801n), undefined)
    }),
  ))

test('a durable database asks the drive itself to write each commit', (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'strew-database-'))
  const database = new Database(systemDisk(folder), 'a.db', { migrations: [], durable: true })
  t.after(() => {
    database.close()
    rmSync(folder, { recursive: true })
  })
  for (const pragma of ['fullfsync', 'checkpoint_fullfsync']) assert.equal(database.get(`PRAGMA ${pragma}`)[pragma], 1)
})

import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { systemRandom } from '../../crypto/random.ts'
import { cancelDrain, drainProgress, isDraining, orderDrain, reportDrain } from '../../network/drain.ts'
import { replaceFile, systemDisk } from '../../platform/disk.ts'

function diskFor(t) {
  const folder = mkdtempSync(join(tmpdir(), 'strew-drain-'))
  t.after(() => rmSync(folder, { recursive: true }))
  return systemDisk(folder)
}

test("a role's report counts only for the order under which it began to look", async (t) => {
  const disk = diskFor(t)
  await reportDrain(disk, 'storage', () => assert.fail('it looked with no order'))
  await orderDrain(disk, systemRandom)
  await reportDrain(disk, 'storage', () => [])
  assert.deepEqual([await drainProgress(disk, 'storage'), await drainProgress(disk, 'keyserver')], [[], undefined])
  await reportDrain(disk, 'storage', () => orderDrain(disk, systemRandom).then(() => []))
  assert.equal(await drainProgress(disk, 'storage'), undefined)
  await reportDrain(disk, 'storage', () => [])
  await cancelDrain(disk)
  assert.deepEqual([await isDraining(disk), await drainProgress(disk, 'storage')], [false, undefined])
})

test('the empty order of an earlier release is still followed', async (t) => {
  const disk = diskFor(t)
  await replaceFile(disk, 'drain/ordered', new Uint8Array(0))
  await reportDrain(disk, 'keyserver', () => [{ escrows: 1 }])
  assert.deepEqual([await isDraining(disk), await drainProgress(disk, 'keyserver')], [true, [{ escrows: 1 }]])
})

import assert from 'node:assert/strict'
import { mkdtempDisposableSync, readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { openDatabase } from '../../keyserver/database.ts'
import { systemDisk } from '../../platform/disk.ts'

test("erased shares leave no copy in a key server's database, though they filled several pages", async () => {
  using folder = mkdtempDisposableSync(join(tmpdir(), 'strew-erasing-'))
  const database = await openDatabase({ disk: systemDisk(folder.path) })
  const random = seededRandom('erasing')
  const shares = Array.from({ length: 100 }, () => random(80))
  const insert = "INSERT INTO shares (vault, public_key, servers, share, stage) VALUES ('v', ?, '', ?, 'replaced')"
  database.transaction(() => {
    for (const share of shares) database.run(insert, random(96), share)
  })
  for (const share of shares) database.run('DELETE FROM shares WHERE share = ?', share)
  database.close()

  const file = readFileSync(join(folder.path, 'keyserver.db'))
  assert.equal(shares.filter((share) => file.includes(share)).length, 0)
})

import assert from 'node:assert/strict'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { type TestContext, test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { placeAt } from '../../gateways/place.ts'
import { Uploads } from '../../gateways/s3/uploads.ts'
import { watchCaches } from '../../owner-client/device/home.ts'

function newHome(t: TestContext): string {
  const home = mkdtempSync(join(tmpdir(), 'strew-'))
  t.after(() => rmSync(home, { recursive: true }))
  return home
}

test('a client that runs for long keeps nothing of a database that it has closed and opened again', async (t) => {
  const caches = watchCaches(newHome(t), assert.fail)
  const first = new WeakRef(caches.disk.database('audits.db'))
  first.deref()?.close()
  caches.disk.database('audits.db').close()

  await setImmediate()
  setFlagsFromString('--expose-gc')
  runInNewContext('gc')()
  assert.equal(first.deref(), undefined)
  assert.ok(caches.areSound())
})

test("a gateway's damaged database is set aside with word of what is lost, and the next start works", (t) => {
  const home = newHome(t)
  mkdirSync(join(home, 'gateway'))
  writeFileSync(join(home, 'gateway/uploads.sqlite'), 'not a database'.repeat(100))
  const warnings: string[] = []
  const place = placeAt(home, ({ message }) => warnings.push(message))
  const start = () => new Uploads(place)

  assert.throws(start, /uploads\.sqlite was damaged\. Start the gateway again\.$/)
  assert.match(warnings.join(), /set aside .* unfinished uploads in it are lost/)
  start()[Symbol.dispose]()
})

import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { type TestContext, test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { Caches } from '../../owner-client/recovery/caches.ts'

function newHome(t: TestContext): string {
  const home = mkdtempSync(join(tmpdir(), 'strew-'))
  t.after(() => rmSync(home, { recursive: true }))
  return home
}

test('a client that runs for long keeps nothing of a database that it has closed and opened again', async (t) => {
  const caches = new Caches(newHome(t), assert.fail)
  const first = new WeakRef(caches.disk.database('audits.db'))
  first.deref()?.close()
  caches.disk.database('audits.db').close()

  await setImmediate()
  setFlagsFromString('--expose-gc')
  runInNewContext('gc')()
  assert.equal(first.deref(), undefined)
  assert.ok(caches.areSound())
})

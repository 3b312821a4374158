import assert from 'node:assert/strict'
import { test } from 'node:test'
import { UnavailableError } from '../../crypto/errors.ts'
import { seededRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('recoding')
const small = { a: random(100_000), b: random(1000) }

/** A vault at 2 of 3 with its key on 2 of 3, in a network that has since grown to five peers of each role. */
async function grownScene(files = small) {
  const network = await LocalNetwork.start({ storage: 3, keyservers: 3 })
  const owner = network.client()
  const vault = await owner.createVault('v', { code: { k: 2, n: 3 }, threshold: { t: 2, m: 3 } })
  for (const [name, bytes] of Object.entries(files)) await vault.put(name, bytes)
  for (const role of ['storage', 'storage', 'keyserver', 'keyserver']) await network.add(role)

  /** On a new device, which has no key and no piece in memory. */
  async function assertReads() {
    await using device = network.client({ rootKey: owner.rootKey })
    const opened = await device.vault('v')
    for (const [name, bytes] of Object.entries(files)) same(await opened.get(name), bytes)
  }
  return {
    network,
    owner,
    vault,
    assertReads,
    approval: { recoveryCode: recoveryCodeOf(owner.rootKey.exportSeed()) },
    async codeOf(name) {
      const segments = vault.locate((await vault.stat(name)).content)
      return [...new Set(segments.map(({ k, pieces }) => `${k}/${pieces.length}`))].join()
    },
    /** Holds the owner up before each entry that it proposes and each word to the holders, and reads meanwhile. */
    async readingThroughout(change) {
      const reads = new Map()
      using _ = network.intercept(async ({ from, method, request }, next) => {
        if (from !== owner.device || !['log.accept', 'views.refresh'].includes(method)) return next()
        const step = `${method} ${request.seq}`
        if (!reads.has(step)) reads.set(step, assertReads())
        await reads.get(step)
        return next()
      })
      const result = await change()
      await Promise.all(reads.values())
      assert.ok(reads.size >= 2, `only ${reads.size} steps were seen`)
      return result
    },
    [Symbol.asyncDispose]: () => network[Symbol.asyncDispose](),
  }
}

test('data is readable at each step of a change of code, and then survives what the new code promises', async () => {
  await using scene = await grownScene()
  const { network, vault, approval, codeOf } = scene
  const report = await scene.readingThroughout(() => vault.setCode({ k: 3, n: 5 }, approval))
  assert.ok(report.freedBytes >= 101_000)
  await vault.put('later', 'under the new code')
  for (const name of ['a', 'b', 'later']) assert.equal(await codeOf(name), '3/5')
  assert.equal((await vault.status()).health, 'healthy')
  await network.stop('storage-1', 'storage-2')
  await scene.assertReads()
})

test('a change of code that is cut off leaves all readable, and the next run does only the rest', async () => {
  // The first entry of a change moves 8 MiB.
  await using scene = await grownScene({ a: random(8 * 2 ** 20), b: small.b })
  const { network, owner, vault, codeOf } = scene
  const interrupted = new AbortController()
  let doneBytes = 0
  const onProgress = (bytes) => {
    doneBytes += bytes
    if (doneBytes > 8 * 2 ** 20) interrupted.abort(new Error('interrupted'))
  }
  await assert.rejects(vault.setCode({ k: 3, n: 5 }, { onProgress, signal: interrupted.signal }), /interrupted/)
  await vault.sync()
  assert.deepEqual([await codeOf('a'), await codeOf('b')], ['3/5', '2/3'])
  await scene.assertReads()

  const elsewhere = await network.client({ rootKey: owner.rootKey }).vault('v')
  assert.equal((await elsewhere.setCode({ k: 3, n: 5 })).bytes, small.b.length)
  await vault.sync()
  assert.equal(await codeOf('b'), '3/5')
  await scene.assertReads()
})

test('a code that only has more pieces stores nothing again', async () => {
  await using scene = await grownScene()
  assert.equal((await scene.vault.setCode({ k: 2, n: 5 })).bytes, 0)
  assert.equal(await scene.codeOf('a'), '2/5')
  await scene.network.stop('storage-1', 'storage-2', 'storage-3')
  await scene.assertReads()
})

test('a code that the network or the threshold cannot bear is refused, and changes nothing', async () => {
  await using scene = await grownScene()
  const { vault } = scene
  const { seq } = vault.head
  await assert.rejects(vault.setCode({ k: 3, n: 6 }), /5 of the 6 storage peers/)
  await assert.rejects(vault.setCode({ k: 1, n: 1 }), /a threshold of 2 needs a code with at least 2 pieces/)
  await vault.sync()
  assert.equal(vault.head.seq, seq)
})

test('a change of threshold that is cut off can be made again, and the data is readable throughout', async () => {
  await using scene = await grownScene()
  const { network, owner, vault, approval } = scene
  const change = () => vault.reshare({ ...approval, threshold: { t: 3, m: 5 } })
  {
    using _ = network.intercept((call, next) =>
      call.from === owner.device && call.method === 'log.accept'
        ? Promise.reject(new UnavailableError('cut off'))
        : next(),
    )
    await assert.rejects(change(), /cut off/)
  }
  await scene.assertReads()
  assert.deepEqual([vault.info.threshold, vault.info.keyServers.length], [2, 3])

  await scene.readingThroughout(change)
  assert.deepEqual([vault.info.threshold, vault.info.keyServers.length], [3, 5])
  await network.stop('key-1', 'key-2')
  await scene.assertReads()
})

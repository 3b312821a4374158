import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import fc from 'fast-check'
import { selections } from '../../crypto/erasure/selections.ts'
import { seededRandom } from '../../crypto/random.ts'
import { MiB, meter, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('storing')
let network, client, vault

before(async () => {
  network = await LocalNetwork.start()
  client = network.client()
  vault = await client.createVault('files')
})
after(() => network[Symbol.asyncDispose]())

test('files of every awkward size come back byte for byte', async () => {
  for (const size of [0, 1, 3, 4, 65_520, 65_521, 4 * 65_520, 4 * 65_520 + 1, MiB + 1, 17 * MiB]) {
    const bytes = random(size)
    assert.equal((await vault.put(`size/${size}`, bytes)).size, size)
    same(await vault.get(`size/${size}`), bytes)
  }
})

test('any range of a file comes back, however the source was cut up', async () => {
  const bytes = random(3 * MiB)
  const cuts = [0, 1, 70_000, 70_001, MiB + 5, bytes.length]
  const info = await vault.put(
    'ranges',
    cuts.slice(1).map((end, i) => bytes.subarray(cuts[i], end)),
  )
  const ranges = fc.tuple(fc.nat(bytes.length - 1), fc.oneof(fc.nat(10), fc.nat(300_000), fc.nat(4 * MiB)))
  const property = fc.asyncProperty(ranges, async ([first, more]) => {
    same(await vault.get(info, { range: { first, last: first + more } }), bytes.subarray(first, first + more + 1))
  })
  await fc.assert(property, { seed: 2, numRuns: 60 })
  await assert.rejects(vault.get(info, { range: { first: bytes.length } }), { name: 'InvalidError' })
})

test('a short range costs only the blocks that it touches', async () => {
  const info = await vault.put('long', random(8 * MiB))
  for (const first of [1000, 4 * 63_550 - 2000, 5 * MiB]) {
    using seen = meter(network, ({ from }) => from === client.device)
    await vault.get(info, { range: { first, last: first + 4095 } })
    assert.ok(seen.received <= 2 * 65_536, `${seen.received} bytes came`)
  }
})

for (const [coding, transfers] of [
  ['independent', 5],
  ['relayed', 2.75],
]) {
  test(`in ${coding} coding the client sends each byte once, and the network moves it ${transfers} times`, async () => {
    const coded = await client.createVault(coding, { coding })
    using mine = meter(network, ({ from }) => from === client.device)
    using all = meter(network)
    const { content } = await coded.put('a', random(4 * MiB))
    assert.equal((mine.sent / (4 * MiB)).toFixed(2), '1.00')
    // Two peers draw the same row now and then, and one of them collects the blocks again.
    assert.ok([0, 1, 2].includes(Number(((all.sent + all.received) / (4 * MiB) - transfers).toFixed(2))))
    const rows = coded.locate(content)[0].pieces.map(({ row }) => row)
    assert.deepEqual(rows.slice(0, 4), [0, 1, 2, 3])
    assert.equal(new Set(rows).size, 8)
  })
}

test('every choice of 4 holders out of 8 gives the file back', async () => {
  const bytes = random(300_000)
  const info = await vault.put('any four', bytes)
  const holders = vault.locate(info.content)[0].pieces.map(({ peer }) => peer)
  const choices = [...selections(holders, (offered) => (offered.length >= 4 ? offered.slice(0, 4) : undefined), 1000)]
  assert.equal(new Set(choices.map(String)).size, 70)
  for (const chosen of choices) {
    using _ = network.intercept((call, next) =>
      call.method === 'pieces.read' && !chosen.includes(call.to) ? Promise.reject(new Error('off')) : next(),
    )
    same(await vault.get(info), bytes)
  }
})

test('no peer has a name, plaintext, or even the ciphertext on its disk', async () => {
  const secret = Buffer.from('the-quick-brown-secret-'.repeat(2000))
  let ciphertext
  using _ = network.intercept((call, next) => {
    if (call.method === 'pieces.write') ciphertext = call.body.subarray(0, 32)
    return next()
  })
  await vault.put('a-telling-name', secret)
  for (const { dir } of network.peers) {
    for (const file of readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())) {
      const bytes = readFileSync(join(file.parentPath, file.name))
      for (const needle of ['a-telling-name', 'quick-brown-secret', ciphertext])
        assert.ok(!bytes.includes(needle), file.name)
    }
  }
})

test("a copy of a device's keys, with no index, lists and reads everything", async () => {
  const bytes = random(1000)
  await vault.put('for the copy', bytes)
  const copy = await network.client({ like: client }).vault('files')
  assert.deepEqual(await Array.fromAsync(copy.list()), await Array.fromAsync(vault.list()))
  same(await copy.get('for the copy'), bytes)
})

test('small writes that run at once share segments and entries', async () => {
  const written = await Promise.all(Array.from({ length: 50 }, (_, i) => vault.put(`small/${i}`, random(4096))))
  assert.ok(new Set(written.map(({ content }) => content[0].segment)).size <= 3)
  assert.ok(new Set(written.map(({ version }) => version)).size <= 3)
})

test('writes to one path that run at once each get a version of their own', async () => {
  const written = await Promise.all(Array.from({ length: 6 }, (_, i) => vault.put('contested', `value ${i}`)))
  assert.equal(new Set(written.map(({ version }) => version)).size, 6)
  for (const [i, { version }] of written.entries()) same(await vault.get('contested', { version }), `value ${i}`)
})

test('a source that fails leaves the old version', async () => {
  await vault.put('kept', 'old')
  async function* failing() {
    yield random(3 * MiB)
    throw new Error('the source broke')
  }
  await assert.rejects(vault.put('kept', failing()), /the source broke/)
  same(await vault.get('kept'), 'old')
})

test('a listing is in byte order, and pages through prefixes without a gap or a repeat', async () => {
  const listed = await client.createVault('listed')
  const paths = [
    'a',
    'a/',
    'a//b',
    'a/b',
    'a/b/c',
    'a0',
    'café',
    'cafe\u0301',
    'z/😀',
    'z/\uffee',
    ...Array.from({ length: 300 }, (_, i) => `many/${i}`),
  ]
  await Promise.all(paths.map((path) => listed.put(path, '')))
  const names = async (options) => (await Array.fromAsync(listed.list(options))).map(({ path }) => path)
  assert.deepEqual(
    await names(),
    paths.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))),
  )
  const top = ['a', 'a/', 'a0', 'cafe\u0301', 'café', 'many/', 'z/']
  assert.deepEqual(await names({ delimiter: '/' }), top)
  for (const [i, after] of top.entries()) assert.deepEqual(await names({ delimiter: '/', after }), top.slice(i + 1))
  assert.deepEqual(await names({ prefix: 'a/', delimiter: '/' }), ['a/', 'a//', 'a/b', 'a/b/'])
})

test('copying and moving within a vault send no data', async () => {
  const bytes = random(2 * MiB)
  await vault.put('from/a', bytes)
  await vault.put('from/deep/b', 'b')
  using seen = meter(network)
  assert.equal(await vault.copy('from', 'copy'), 2)
  assert.equal(await vault.move('from', 'moved'), 2)
  assert.equal(await vault.move('moved/a', 'moved/deep'), 1)
  assert.equal(seen.sent + seen.received, 0)
  same(await vault.get('copy/a'), bytes)
  same(await vault.get('moved/deep/a'), bytes)
  await assert.rejects(vault.stat('from/a'), { name: 'NotFoundError' })
  await assert.rejects(vault.move('moved', 'moved/deep'), /cannot go into itself/)
  await assert.rejects(vault.remove('moved'), /Add -r/)
  assert.equal(await vault.remove('moved', { recursive: true }), 2)
})

test('a folder moves into another vault whole', async () => {
  const into = await client.createVault('elsewhere')
  const bytes = random(MiB)
  await Promise.all([vault.put('leaving/a', bytes), vault.put('leaving/b', '')])
  assert.equal(await vault.move('leaving', '', { into }), 2)
  same(await into.get('a'), bytes)
  assert.deepEqual(await Array.fromAsync(vault.list({ prefix: 'leaving' })), [])
})

test('what is past a limit is refused by name', async () => {
  await assert.rejects(vault.put('x'.repeat(1025), ''), /1025 bytes, and the limit is 1024/)
  await assert.rejects(vault.put('lone \ud800', ''), { name: 'InvalidError' })
  await assert.rejects(client.createVault('wide', { code: { k: 33, n: 40 } }), /k is from 1 to 32/)
  await assert.rejects(client.createVault('weak', { threshold: { t: 2, m: 5 } }), /more than half/)
  await assert.rejects(client.createVault('a:b'), { name: 'InvalidError' })
  await assert.rejects(client.createVault('files'), { name: 'ConflictError' })
})

test('other codes, thresholds and fanouts work too', async () => {
  const choices = [
    { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } },
    { code: { k: 3, n: 5 }, threshold: { t: 2, m: 3 }, fanout: 1, ask: 1 },
    { code: { k: 7, n: 8 }, fanout: 3, ask: 2 },
  ]
  for (const [i, options] of choices.entries()) {
    const bytes = random(2 * MiB + i)
    await (await client.createVault(`odd ${i}`, options)).put('a', bytes)
    same(await (await network.client({ like: client }).vault(`odd ${i}`)).get('a'), bytes)
  }
})

import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import fc from 'fast-check'
import { refused, smallNetwork, smallVault, TestGateway } from './test-gateway.ts'

const Bucket = 'listed'
const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))
// U+FF5E sorts before an emoji in UTF-8, and after it in UTF-16.
const unit = fc.constantFrom('a', '/', '+', ' ', '～', '😀')
const words = (minLength, maxLength) => fc.string({ unit, minLength, maxLength })
const keys = [...new Set(fc.sample(words(1, 4), { seed: 6, numRuns: 40 }))].sort(byBytes)
const [rewritten, deleted] = [3, 5].map((step) => keys.filter((_, i) => i % step === 0))
const live = keys.filter((key) => !deleted.includes(key))
const scopes = fc.record({
  Prefix: words(0, 1),
  Delimiter: fc.constantFrom(undefined, '/', '/', 'a/', '😀'),
  EncodingType: fc.constantFrom(undefined, 'url'),
})
let network, gateway, s3, vault

before(async () => {
  network = await smallNetwork()
  const client = network.client()
  vault = await client.createVault(Bucket, smallVault)
  for (const some of [keys, rewritten]) await Promise.all(some.map((key) => vault.put(key, key)))
  await Promise.all(deleted.map((key) => vault.delete(key)))
  gateway = await TestGateway.start(client)
  s3 = gateway.s3
  for (const Key of [...keys, ...rewritten]) await s3.createMultipartUpload({ Bucket, Key })
})
after(async () => {
  for (const each of [gateway, network]) await each[Symbol.asyncDispose]()
})

/** What S3 lists of `all`, which may repeat a key: the keys that are not rolled up, and the common prefixes. */
function model(all, { Prefix, Delimiter }) {
  const inside = all.filter((key) => key.startsWith(Prefix)).sort(byBytes)
  const end = (key) => (Delimiter ? key.indexOf(Delimiter, Prefix.length) : -1)
  const folders = inside.filter((key) => end(key) >= 0).map((key) => key.slice(0, end(key) + Delimiter.length))
  return { keys: inside.filter((key) => end(key) < 0), folders: [...new Set(folders)] }
}

/** Pages through a listing in random scopes. `read` gives a page's entries, and `next` the markers for the next. */
function pagesLike(all, { list, read, next }) {
  const property = fc.asyncProperty(scopes, fc.integer({ min: 2, max: 9 }), async (scope, size) => {
    const plain = (text) => (scope.EncodingType && text ? decodeURIComponent(text.replaceAll('+', ' ')) : text)
    const seen = { keys: [], folders: [] }
    for (let markers = {}; markers; ) {
      const page = await list({ Bucket, ...scope, ...markers, MaxKeys: size, MaxUploads: size })
      const [entries, folders] = [read(page), page.CommonPrefixes ?? []]
      assert.ok(page.IsTruncated ? entries.length + folders.length === size : entries.length + folders.length <= size)
      seen.keys.push(...entries.map(({ Key }) => plain(Key)).sort(byBytes))
      seen.folders.push(...folders.map(({ Prefix }) => plain(Prefix)))
      markers = page.IsTruncated && next(page, plain)
    }
    assert.deepEqual(seen, model(all, scope))
  })
  return fc.assert(property, { seed: 6, numRuns: 7 })
}

test('ListObjectsV2 pages through any scope in byte order', () =>
  pagesLike(live, {
    list: (input) => s3.listObjectsV2(input),
    read: ({ Contents = [] }) => Contents,
    next: (page) => ({ ContinuationToken: page.NextContinuationToken }),
  }))

test('ListObjects pages through any scope by its markers', () =>
  pagesLike(live, {
    list: (input) => s3.listObjects(input),
    read: ({ Contents = [] }) => Contents,
    next: (page, plain) => ({ Marker: plain(page.NextMarker ?? page.Contents.at(-1).Key) }),
  }))

test('ListObjectVersions gives every version once, even where a page ends inside a history', () =>
  pagesLike([...keys, ...rewritten, ...deleted], {
    list: (input) => s3.listObjectVersions(input),
    read: ({ Versions = [], DeleteMarkers = [] }) => [...Versions, ...DeleteMarkers],
    next: (page, plain) => ({ KeyMarker: plain(page.NextKeyMarker), VersionIdMarker: page.NextVersionIdMarker }),
  }))

test('ListMultipartUploads gives every upload once', () =>
  pagesLike([...keys, ...rewritten], {
    list: (input) => s3.listMultipartUploads(input),
    read: ({ Uploads = [] }) => Uploads,
    next: (page, plain) => ({ KeyMarker: plain(page.NextKeyMarker), UploadIdMarker: page.NextUploadIdMarker }),
  }))

const keysOf = (entries) => entries.map(({ Key }) => Key)

test("each key's newest version or deletion, and no other, is the latest", async () => {
  const { Versions, DeleteMarkers } = await s3.listObjectVersions({ Bucket })
  const latest = (entries) => keysOf(entries.filter(({ IsLatest }) => IsLatest))
  assert.deepEqual([latest(Versions), latest(DeleteMarkers)], [live, deleted])
})

test('a listing starts after a key, holds at most 1,000 and refuses bad parameters', async () => {
  assert.deepEqual(keysOf((await s3.listObjectsV2({ Bucket, StartAfter: live[4] })).Contents), live.slice(5))
  assert.partialDeepStrictEqual(await s3.listObjectsV2({ Bucket, MaxKeys: 0 }), { KeyCount: 0, IsTruncated: false })
  await Promise.all(Array.from({ length: 1001 }, (_, i) => vault.put(`z/${i}`, '')))
  const full = await s3.listObjectsV2({ Bucket, Prefix: 'z/', MaxKeys: 5000 })
  assert.deepEqual([full.KeyCount, full.IsTruncated], [1000, true])
  for (const bad of [{ MaxKeys: -1 }, { ContinuationToken: 'x' }, { EncodingType: 'hex' }]) {
    await refused(s3.listObjectsV2({ Bucket, ...bad }), 'InvalidArgument', 400)
  }
})

import assert from 'node:assert/strict'
import { hash } from 'node:crypto'
import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../../crypto/random.ts'
import { MiB, same } from '../../support/bytes.ts'
import { md5, refused, smallNetwork, smallVault, TestGateway } from './test-gateway.ts'

const random = seededRandom('objects')
const Bucket = 'files'
let network, client, vault, gateway, s3, second

before(async () => {
  network = await smallNetwork()
  client = network.client()
  vault = await client.createVault(Bucket, smallVault)
  gateway = await TestGateway.start(client)
  second = await TestGateway.start(network.client({ rootKey: client.rootKey }))
  s3 = gateway.s3
})
after(async () => {
  for (const each of [gateway, second, network]) await each[Symbol.asyncDispose]()
})

const put = (Key, Body, more = {}) => s3.putObject({ Bucket, Key, Body, ...more })
const text = (Key, more) => gateway.text(Bucket, Key, more)
const head = (Key, more = {}) => s3.headObject({ Bucket, Key, ...more })
const onPieces = (act) => network.intercept((call, next) => (call.method.startsWith('pieces.') ? act(next) : next()))

test('of conditional writes that race through two gateways, exactly one wins', async () => {
  const race = async (round, condition) => {
    const write = (i) => [s3, second.s3][i % 2].putObject({ Bucket, Key: 'lock', Body: `${round}${i}`, ...condition })
    const results = await Promise.all([0, 1, 2, 3, 4, 5].map((i) => write(i).catch((error) => error)))
    assert.equal(results.filter(({ name }) => name === 'PreconditionFailed').length, 5)
    const winner = results.findIndex(({ ETag }) => ETag)
    assert.equal(await text('lock'), `${round}${winner}`)
    return results[winner].ETag
  }
  const first = await race('a', { IfNoneMatch: '*' })
  const next = await race('b', { IfMatch: first })
  await refused(put('absent', 'x', { IfMatch: next }), 'NoSuchKey', 404)
  await refused(s3.deleteObject({ Bucket, Key: 'lock', IfMatch: first }), 'PreconditionFailed', 412)
  await s3.deleteObject({ Bucket, Key: 'lock', IfMatch: next })
  await put('lock', 'again', { IfNoneMatch: '*' })
})

test('what one gateway or the library has acknowledged, the other reads at once', async () => {
  for (let round = 0; round < 3; round++) {
    await put('fresh', `gateway ${round}`)
    assert.equal(await second.text(Bucket, 'fresh'), `gateway ${round}`)
    await vault.put('fresh', `library ${round}`)
    assert.equal(await second.text(Bucket, 'fresh'), `library ${round}`)
    await second.s3.deleteObject({ Bucket, Key: 'fresh' })
    assert.equal((await s3.listObjectsV2({ Bucket, Prefix: 'fresh' })).KeyCount, 0)
  }
})

test('concurrent small PUTs share segments and log entries', async (t) => {
  const [gate, original] = [Promise.withResolvers(), vault.put.bind(vault)]
  let arrived = 0
  t.mock.method(vault, 'put', (...args) => {
    if (++arrived === 32) gate.resolve()
    return original(...args)
  })
  // A slow network, however fast this machine is: nothing is stored until every request has come.
  using _slow = onPieces((next) => gate.promise.then(next))
  const written = await Promise.all(Array.from({ length: 32 }, (_, i) => put(`small/${i}`, random(1000))))
  const files = await Array.fromAsync(vault.list({ prefix: 'small/' }))
  assert.ok(new Set(written.map(({ VersionId }) => VersionId)).size <= 3)
  assert.ok(new Set(files.map(({ content }) => content[0].segment)).size <= 3)
})

test('a deletion is a version, and no version can be destroyed', async () => {
  const Key = 'history'
  const { VersionId } = await put(Key, 'first')
  const marker = await s3.deleteObject({ Bucket, Key })
  assert.equal(marker.DeleteMarker, true)
  const gone = await gateway.signed('GET', '/files/history')
  assert.deepEqual([gone.status, gone.code, gone.headers['x-amz-delete-marker']], [404, 'NoSuchKey', 'true'])
  await refused(text(Key, { VersionId: marker.VersionId }), 'MethodNotAllowed', 405)
  await refused(text(Key, { VersionId: '999999' }), 'NoSuchVersion', 404)
  await refused(text(Key, { VersionId: 'x' }), 'InvalidArgument', 400)
  await refused(s3.deleteObject({ Bucket, Key, VersionId }), 'NotImplemented', 501)
  await s3.copyObject({ Bucket, Key, CopySource: `files/history?versionId=${VersionId}` })
  assert.equal(await text(Key), 'first')
  assert.equal((await s3.deleteObject({ Bucket, Key: 'never' })).$metadata.httpStatusCode, 204)
})

test('DeleteObjects reports on each key', async () => {
  const keys = ['many/ a ', 'many/<&>\r', 'many/guarded']
  const [{ VersionId }] = await Promise.all(keys.map((key) => put(key, 'x')))
  const Objects = [{ Key: keys[0] }, { Key: keys[1] }, { Key: 'many/none' }]
  const failing = [
    { Key: keys[2], ETag: '"other"' },
    { Key: keys[0], VersionId },
  ]
  const { Deleted, Errors } = await s3.deleteObjects({ Bucket, Delete: { Objects: [...Objects, ...failing] } })
  assert.partialDeepStrictEqual(Deleted, Objects)
  assert.partialDeepStrictEqual(Errors, [{ Code: 'PreconditionFailed' }, { Code: 'NotImplemented' }])
  assert.equal((await s3.listObjectsV2({ Bucket, Prefix: 'many/' })).KeyCount, 1)
  assert.equal((await s3.deleteObjects({ Bucket, Delete: { Objects, Quiet: true } })).Deleted, undefined)
  await refused(s3.deleteObjects({ Bucket, Delete: { Objects: Array(1001).fill({ Key: 'k' }) } }), 'MalformedXML', 400)
})

test('tags are set, replaced and removed, and leave the bytes and the ETag alone', async () => {
  const Key = 'tagged'
  const { ETag } = await put(Key, 'x', { Tagging: 'b=2&a=%C3%A9+1', ContentType: 'a/b' })
  const tags = async () => (await s3.getObjectTagging({ Bucket, Key })).TagSet.map((tag) => `${tag.Key}=${tag.Value}`)
  const retag = (names) =>
    s3.putObjectTagging({ Bucket, Key, Tagging: { TagSet: [...names].map((name) => ({ Key: name, Value: '' })) } })
  assert.deepEqual(await tags(), ['a=é 1', 'b=2'])
  await retag('c')
  assert.deepEqual(await tags(), ['c='])
  assert.partialDeepStrictEqual(await head(Key), { ETag, ContentType: 'a/b', TagCount: 1 })
  await refused(retag('cc'), 'InvalidTag', 400)
  await refused(retag('abcdefghijk'), 'BadRequest', 400)
  await s3.deleteObjectTagging({ Bucket, Key })
  assert.deepEqual([await tags(), await text(Key)], [[], 'x'])
  await retag('')
})

test('a copy within a vault moves no data, and one into another vault does', async () => {
  const bytes = random(200_000)
  const { ETag } = await put('source é', bytes, { Metadata: { a: '1' }, Tagging: 't=1' })
  const copy = (Key, more) => s3.copyObject({ Bucket, Key, CopySource: encodeURI('/files/source é'), ...more })
  {
    using _none = onPieces(() => assert.fail('data moved'))
    assert.equal((await copy('copy')).CopyObjectResult.ETag, ETag)
    await copy('replaced', { MetadataDirective: 'REPLACE', Metadata: { b: '2' }, TaggingDirective: 'REPLACE' })
  }
  same(await gateway.bytes(Bucket, 'copy'), bytes)
  assert.partialDeepStrictEqual(await head('copy'), { Metadata: { a: '1' }, TagCount: 1 })
  const replaced = await head('replaced')
  assert.deepEqual([replaced.Metadata, replaced.TagCount], [{ b: '2' }, undefined])
  const summed = await copy('copy', { ChecksumAlgorithm: 'SHA256' })
  assert.equal(summed.CopyObjectResult.ChecksumSHA256, hash('sha256', bytes, 'base64'))
  await refused(copy('source é'), 'InvalidRequest', 400)
  await refused(copy('copy', { CopySourceIfNoneMatch: ETag }), 'PreconditionFailed', 412)
  await refused(copy('copy', { IfNoneMatch: '*' }), 'PreconditionFailed', 412)
  await refused(copy('copy', { CopySource: 'files/none' }), 'NoSuchKey', 404)

  await client.createVault('other', smallVault)
  assert.equal((await copy('far', { Bucket: 'other' })).CopyObjectResult.ETag, ETag)
  same(await gateway.bytes('other', 'far'), bytes)
})

test("the command line's files have a stable ETag that is no MD5, and times go both ways", async () => {
  await vault.put('plain', 'x', { attributes: { modifiedMs: 1_500_000_000_250 } })
  const { ETag, Metadata } = await head('plain')
  assert.match(ETag, /^"[\da-f]{32}-1"$/)
  assert.equal((await second.s3.listObjectsV2({ Bucket, Prefix: 'plain' })).Contents[0].ETag, ETag)
  assert.equal(Number(Metadata.mtime), 1_500_000_000.25)
  await put('plain', 'y', { IfMatch: ETag, Metadata: { mtime: '1400000000.5' } })
  assert.equal((await vault.stat('plain')).modifiedMs, 1_400_000_000_500)
  await vault.append('plain', 'z')
  assert.match((await head('plain')).ETag, /-1"$/)

  const folder = network.scratch()
  mkdirSync(join(folder, 'deep/hollow'), { recursive: true })
  symlinkSync('some/where', join(folder, 'link'))
  await vault.upload(folder, 'tree')
  const { Contents } = await s3.listObjectsV2({ Bucket, Prefix: 'tree/' })
  assert.equal(Contents.map(({ Key, Size }) => `${Key} ${Size}`).join(), 'tree/deep/hollow/ 0,tree/link 10')
  assert.equal(await text('tree/link'), 'some/where')
  await s3.deleteObjects({ Bucket, Delete: { Objects: Contents.map(({ Key }) => ({ Key })) } })
  assert.deepEqual(await Array.fromAsync(vault.list({ prefix: 'tree/' })), [], 'folders go with their last object')
})

test('an operation or a header that Strew lacks is NotImplemented, and changes nothing', async () => {
  const Key = 'untouched'
  const { VersionId } = await put(Key, 'old', { ACL: 'private', StorageClass: 'STANDARD' })
  const calls = [
    () => s3.putObjectAcl({ Bucket, Key, ACL: 'private' }),
    () => s3.putObjectLegalHold({ Bucket, Key, LegalHold: { Status: 'ON' } }),
    () => s3.renameObject({ Bucket, Key, RenameSource: 'files/x' }),
    () => s3.getBucketPolicy({ Bucket }),
    () => s3.deleteBucketLifecycle({ Bucket }),
    () => s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: 'Suspended' } }),
    () => put(Key, 'new', { ACL: 'public-read' }),
    () => put(Key, 'new', { WriteOffsetBytes: 3 }),
    () => put(Key, 'new', { ServerSideEncryption: 'aws:kms' }),
    () => put(Key, 'new', { ObjectLockMode: 'COMPLIANCE' }),
    () => put(Key, 'new', { ChecksumSHA512: hash('sha512', 'new', 'base64') }),
  ]
  for (const call of calls) await refused(call(), 'NotImplemented', 501)
  await refused(put(Key, 'new', { StorageClass: 'GLACIER' }), 'InvalidStorageClass', 400)
  assert.equal((await head(Key)).VersionId, VersionId)
})

test("the SDK's default stream comes back with no framing or trailer", async () => {
  for (const size of [100 * 1024, 2 * MiB + 1]) {
    const bytes = random(size)
    const Body = Readable.from([bytes.subarray(0, 70_000), bytes.subarray(70_000)])
    const { ETag } = await put('stream', Body, { ContentLength: size })
    same(await gateway.bytes(Bucket, 'stream'), bytes)
    const found = await head('stream')
    assert.deepEqual([ETag, found.ETag], [`"${md5(bytes)}"`, ETag])
    assert.deepEqual([found.ContentLength, found.ContentEncoding], [size, undefined])
  }
})

test('a read that cannot start is a 503, and one that fails midway never looks complete', async () => {
  await vault.put('fragile', random(MiB))
  const { content } = await vault.append('fragile', random(MiB))
  let lost = content[0].segment
  using _failing = network.intercept((call, next) =>
    call.request.segment === lost ? { error: { kind: 'unavailable', message: 'gone' } } : next(),
  )
  await refused(text('fragile'), 'ServiceUnavailable', 503)
  lost = content.at(-1).segment
  const { Body } = await s3.getObject({ Bucket, Key: 'fragile' })
  await assert.rejects(Body.transformToByteArray(), /aborted/)
})

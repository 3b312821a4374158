import assert from 'node:assert/strict'
import { hash } from 'node:crypto'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../../crypto/random.ts'
import { MiB, same } from '../../support/bytes.ts'
import { eventually } from '../../support/devnet.ts'
import { md5, refused, smallNetwork, smallVault, TestGateway } from './test-gateway.ts'

const random = seededRandom('multipart')
const Bucket = 'parts'
const [large, small] = [random(5 * MiB), random(1001)]
const whole = Buffer.concat([large, small])
const etagOf = (...parts) => `"${md5(Buffer.concat(parts.map((part) => md5(part, 'buffer'))))}-${parts.length}"`
let network, client, vault, gateway

before(async () => {
  network = await smallNetwork()
  client = network.client()
  vault = await client.createVault(Bucket, smallVault)
  gateway = await TestGateway.start(client)
})
after(async () => {
  for (const each of [gateway, network]) await each[Symbol.asyncDispose]()
})

async function begin(Key, more = {}) {
  const { UploadId } = await gateway.s3.createMultipartUpload({ Bucket, Key, ...more })
  const at = { Bucket, Key, UploadId }
  const send = async (PartNumber, Body, extra = { ChecksumAlgorithm: more.ChecksumAlgorithm }) => {
    const { $metadata, ...part } = await gateway.s3.uploadPart({ ...at, PartNumber, Body, ...extra })
    return { PartNumber, ...part }
  }
  const complete = (Parts, extra) => gateway.s3.completeMultipartUpload({ ...at, MultipartUpload: { Parts }, ...extra })
  return { at, send, complete }
}

/** Stops the gateway, lets time pass, and starts another on the same home folder. */
async function restart(laterMs = 0, meanwhile = async () => {}) {
  await gateway[Symbol.asyncDispose]()
  network.aheadMs += laterMs
  await meanwhile()
  gateway = await TestGateway.start(client)
  gateway.s3 = gateway.sdk(gateway.key, { systemClockOffset: network.aheadMs })
}

test('an upload survives a restart, takes parts in any order and can be read part by part', async () => {
  const { at, send, complete } = await begin('joined', { ContentType: 'a/b', Tagging: 'a=b' })
  await send(7, 'replaced')
  const last = await send(7, small)
  await send(9, 'left out')
  await restart()
  const first = await send(2, large)
  const listed = await gateway.s3.listParts({ ...at, MaxParts: 1, PartNumberMarker: '2' })
  assert.partialDeepStrictEqual(listed, { IsTruncated: true, Parts: [{ PartNumber: 7, Size: 1001, ETag: last.ETag }] })
  await refused(gateway.text(Bucket, 'joined'), 'NoSuchKey', 404)

  const done = await complete([first, last])
  assert.equal(done.ETag, etagOf(large, small))
  same(await gateway.bytes(Bucket, 'joined'), whole)
  same(await gateway.bytes(Bucket, 'joined', { PartNumber: 2 }), small)
  const found = await gateway.s3.headObject({ Bucket, Key: 'joined', PartNumber: 1 })
  assert.partialDeepStrictEqual(found, { PartsCount: 2, ContentLength: large.length, ContentType: 'a/b', TagCount: 1 })
  await refused(gateway.text(Bucket, 'joined', { PartNumber: 3 }), 'InvalidPartNumber', 416)

  assert.equal((await complete([first, last])).VersionId, done.VersionId, 'a repeat gives the same answer')
  await refused(complete([first]), 'NoSuchUpload', 404)
  await refused(send(3, 'late'), 'NoSuchUpload', 404)
})

test('a completion that is wrong is refused, and the upload can still be completed', async () => {
  await gateway.s3.putObject({ Bucket, Key: 'checked', Body: 'old' })
  const { send, complete } = await begin('checked')
  const [one, two] = [await send(1, 'one'), await send(2, 'two')]
  await refused(complete([two, one]), 'InvalidPartOrder', 400)
  await refused(complete([one, two]), 'EntityTooSmall', 400)
  await refused(complete([{ ...one, ETag: two.ETag }]), 'InvalidPart', 400)
  await refused(complete([{ ...one, ChecksumCRC32: two.ChecksumCRC32 }]), 'InvalidPart', 400)
  await refused(complete([{ ...one, PartNumber: 3 }]), 'InvalidPart', 400)
  await refused(complete([]), 'MalformedXML', 400)
  await refused(complete([one], { MpuObjectSize: 4 }), 'InvalidRequest', 400)
  await refused(complete([one], { IfNoneMatch: '*' }), 'PreconditionFailed', 412)
  await refused(complete([one], { Key: 'another' }), 'NoSuchUpload', 404)
  await refused(send(10_001, 'x'), 'InvalidArgument', 400)
  await refused(send(2, 'x', { ContentMD5: md5('y', 'base64') }), 'BadDigest', 400)
  assert.equal(await gateway.text(Bucket, 'checked'), 'old')
  await complete([two], { IfMatch: md5('old') })
  assert.equal(await gateway.text(Bucket, 'checked'), 'two')
})

test("a full-object CRC is that of all the bytes, and a composite checksum is that of the parts' checksums", async () => {
  const { ChecksumCRC32 } = await gateway.s3.putObject({ Bucket, Key: 'whole', Body: whole })
  const full = await begin('summed', { ChecksumAlgorithm: 'CRC32', ChecksumType: 'FULL_OBJECT' })
  const halves = [await full.send(1, large), await full.send(2, small)]
  await refused(full.complete(halves, { ChecksumCRC32: halves[0].ChecksumCRC32 }), 'BadDigest', 400)
  assert.equal((await full.complete(halves, { ChecksumCRC32 })).ChecksumCRC32, ChecksumCRC32)

  const { send, complete } = await begin('summed', { ChecksumAlgorithm: 'SHA256' })
  const parts = [await send(1, large), await send(2, small)]
  await refused(send(3, 'x', { ChecksumAlgorithm: 'SHA1' }), 'InvalidRequest', 400)
  const composite = hash('sha256', Buffer.concat([large, small].map((x) => hash('sha256', x, 'buffer'))), 'base64')
  assert.partialDeepStrictEqual(await complete(parts), { ChecksumSHA256: `${composite}-2`, ChecksumType: 'COMPOSITE' })
  const ObjectAttributes = ['Checksum', 'ObjectParts', 'ObjectSize']
  assert.partialDeepStrictEqual(await gateway.s3.getObjectAttributes({ Bucket, Key: 'summed', ObjectAttributes }), {
    ObjectSize: whole.length,
    Checksum: { ChecksumSHA256: composite },
    ObjectParts: { TotalPartsCount: 2, Parts: parts.map(({ ChecksumSHA256 }) => ({ ChecksumSHA256 })) },
  })
  await refused(begin('summed', { ChecksumAlgorithm: 'SHA1', ChecksumType: 'FULL_OBJECT' }), 'InvalidRequest', 400)
})

test("UploadPartCopy stores nothing again, and gives the part's MD5", async () => {
  await vault.put('source', whole)
  await gateway.s3.putObject({ Bucket, Key: 'tail', Body: small })
  const stored = vault.open.log.state.segmentCount
  const { at, complete } = await begin('copied')
  const copy = async (PartNumber, CopySource, CopySourceRange) => {
    const { CopyPartResult } = await gateway.s3.uploadPartCopy({ ...at, PartNumber, CopySource, CopySourceRange })
    return { PartNumber, ETag: CopyPartResult.ETag }
  }
  const parts = [await copy(1, 'parts/source', `bytes=9-${5 * MiB + 9}`), await copy(2, 'parts/tail')]
  await refused(copy(3, 'parts/tail', 'bytes=0-1001'), 'InvalidArgument', 400)
  const middle = whole.subarray(9, 5 * MiB + 10)
  assert.equal((await complete(parts)).ETag, etagOf(middle, small))
  same(await gateway.bytes(Bucket, 'copied'), Buffer.concat([middle, small]))
  assert.equal(vault.open.log.state.segmentCount, stored)
})

test("an open upload's parts outlast their lease while a gateway runs, and a forgotten upload is dropped", async () => {
  const kept = await begin('kept')
  const part = await kept.send(1, 'to be kept')
  const aborted = await begin('aborted')
  await gateway.s3.abortMultipartUpload(aborted.at)
  await refused(gateway.s3.listParts(aborted.at), 'NoSuchUpload', 404)

  const { seq } = vault.open.log.state.head
  await restart(0.6 * vault.leaseMs)
  await eventually(() => assert.ok(vault.open.log.state.head.seq > seq))
  await restart(0.6 * vault.leaseMs, () => vault.prune())
  await kept.complete([part])
  assert.equal(await gateway.text(Bucket, 'kept'), 'to be kept')

  const late = await begin('late')
  const lost = await late.send(1, 'never renewed')
  await restart(2 * vault.leaseMs, () => vault.prune())
  await refused(late.complete([lost]), 'InvalidPart', 400)
  await restart(7 * 86_400_000)
  await eventually(() => refused(gateway.s3.listParts(late.at), 'NoSuchUpload', 404))
})

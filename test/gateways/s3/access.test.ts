import assert from 'node:assert/strict'
import { readdirSync, statSync } from 'node:fs'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { getSignedUrl } from '@aws-sdk/s3-request-presigner'
import { LocalNetwork } from '../../support/local-network.ts'
import { refused, smallVault, TestGateway } from './test-gateway.ts'

const Bucket = 'mine'
let network, client, vault, gateway, s3

before(async () => {
  network = await LocalNetwork.start()
  client = network.client()
  vault = await client.createVault(Bucket, smallVault)
  await (await client.createVault('Not For S3', smallVault)).put('secret', 'secret')
  await vault.put('a', 'text')
  const console = () => ({ handle: (_request, response) => void response.end('console') })
  gateway = await TestGateway.start(client, { domains: ['s3.test'], console })
  s3 = gateway.s3
})
after(async () => {
  for (const each of [gateway, network]) await each[Symbol.asyncDispose]()
})

const presign = async (command, options) => (await getSignedUrl(s3, command, options)).slice(gateway.url.length)
const names = async (sdk) => (await sdk.listBuckets({})).Buckets.map(({ Name }) => Name)
const codeOf = async (method, path, headers) => (await gateway.plain(method, path, { headers })).code

test('a bucket is a vault: made once, listed, and deleted only when empty', async () => {
  const fresh = { Bucket: 'fresh' }
  await refused(s3.listObjectsV2(fresh), 'NoSuchBucket', 404)
  const results = await Promise.allSettled([s3.createBucket(fresh), s3.createBucket(fresh)])
  assert.deepEqual(results.map(({ reason }) => reason?.name).sort(), ['BucketAlreadyOwnedByYou', undefined])
  await refused(s3.createBucket({ Bucket: 'Bad_Name' }), 'InvalidBucketName', 400)
  assert.deepEqual(await names(s3), ['Not For S3', 'fresh', 'mine'])
  const { ContinuationToken } = await s3.listBuckets({ MaxBuckets: 2 })
  assert.equal((await s3.listBuckets({ ContinuationToken })).Buckets[0].Name, 'mine')
  assert.equal((await s3.headBucket(fresh)).BucketRegion, 'us-east-1')
  assert.ok(!(await s3.getBucketLocation(fresh)).LocationConstraint)
  await s3.putBucketVersioning({ ...fresh, VersioningConfiguration: { Status: 'Enabled' } })
  assert.equal((await s3.getBucketVersioning(fresh)).Status, 'Enabled')

  await s3.putObject({ ...fresh, Key: 'k', Body: 'x' })
  await refused(s3.deleteBucket(fresh), 'BucketNotEmpty', 409)
  await s3.deleteObject({ ...fresh, Key: 'k' })
  await s3.deleteBucket(fresh)
  await refused(s3.putObject({ ...fresh, Key: 'k', Body: 'x' }), 'NoSuchBucket', 404)
})

test('a name follows the vault that has it now, and a limited key does not', async () => {
  const elsewhere = network.client({ rootKey: client.rootKey })
  const old = await elsewhere.createVault('reused', smallVault)
  const limited = gateway.sdk(await gateway.keys.create({ vault: { id: old.info.id, name: 'reused' } }))
  await s3.putObject({ Bucket: 'reused', Key: 'old', Body: 'x' })
  await elsewhere.removeVault(old)
  const next = await elsewhere.createVault('reused', smallVault)
  await s3.putObject({ Bucket: 'reused', Key: 'new', Body: 'x' })
  assert.equal((await next.stat('new')).size, 1)
  await refused(limited.getObject({ Bucket: 'reused', Key: 'new' }), 'NoSuchBucket', 404)
})

test("a gateway has its user's rights in a shared vault, and loses them with the user", async () => {
  const friend = network.client()
  await vault.share(friend.user, 'reader')
  await using theirs = await TestGateway.start(friend)
  assert.equal(await theirs.text(Bucket, 'a'), 'text')
  await refused(theirs.s3.putObject({ Bucket, Key: 'a', Body: 'x' }), 'AccessDenied', 403)
  await refused(theirs.s3.createMultipartUpload({ Bucket, Key: 'a' }), 'AccessDenied', 403)
  await refused(theirs.s3.deleteBucket({ Bucket }), 'AccessDenied', 403)
  await refused(theirs.s3.createBucket({ Bucket }), 'BucketAlreadyExists', 409)
  await vault.unshare(friend.user)
  await refused(theirs.s3.listObjectsV2({ Bucket }), 'AccessDenied', 403)
})

test('a key can be limited to a vault, made read-only and withdrawn', async () => {
  const key = await gateway.keys.create({ vault: { id: vault.info.id, name: Bucket } })
  const [limited, reader] = [gateway.sdk(key), gateway.sdk(await gateway.keys.create({ readOnly: true }))]
  await limited.putObject({ Bucket, Key: 'b', Body: 'x' })
  assert.deepEqual(await names(limited), [Bucket])
  assert.equal((await reader.headObject({ Bucket, Key: 'b' })).ContentLength, 1)
  const denied = [
    () => limited.getObject({ Bucket: 'Not For S3', Key: 'secret' }),
    () => limited.copyObject({ Bucket, Key: 'b', CopySource: 'Not%20For%20S3/secret' }),
    () => limited.createBucket({ Bucket: 'another' }),
    () => limited.deleteBucket({ Bucket }),
    () => reader.putObject({ Bucket, Key: 'b', Body: 'y' }),
    () => reader.deleteObjects({ Bucket, Delete: { Objects: [{ Key: 'b' }] } }),
    () => reader.deleteObjectTagging({ Bucket, Key: 'b' }),
  ]
  for (const call of denied) await refused(call(), 'AccessDenied', 403)
  await gateway.keys.remove(key.accessKeyId)
  await refused(limited.listObjectsV2({ Bucket }), 'InvalidAccessKeyId', 403)
  const folder = join(client.home, 'gateway/keys')
  assert.deepEqual([...new Set(readdirSync(folder).map((name) => statSync(join(folder, name)).mode & 0o777))], [0o600])
})

test('a request that is unsigned, wrongly signed or changed after signing is refused', async () => {
  assert.equal(await codeOf('GET', '/mine/a'), 'AccessDenied')
  await refused(gateway.sdk({ ...gateway.key, secretAccessKey: 'wrong' }).listBuckets({}), 'SignatureDoesNotMatch', 403)
  await refused(gateway.sdk({ ...gateway.key, accessKeyId: '..' }).listBuckets({}), 'InvalidAccessKeyId', 403)
  for (const changed of ['DELETE /mine/a', 'GET /mine/b', 'GET /mine/a?versionId=1']) {
    assert.equal(await codeOf(...changed.split(' '), gateway.sign('GET', '/mine/a')), 'SignatureDoesNotMatch')
  }
  assert.equal(await codeOf('GET', '/mine/a', { authorization: 'AWS a:b' }), 'InvalidRequest')
  await gateway.sdk(gateway.key, { region: 'eu-west-2' }).headBucket({ Bucket })
})

test("a clock 20 minutes off gets RequestTimeTooSkewed with the server's time, by which the SDK mends itself", async () => {
  for (const offMs of [-20 * 60_000, 20 * 60_000]) {
    const { status, code, text } = await gateway.signed('GET', '/mine/a', { nowMs: Date.now() + offMs })
    assert.deepEqual([status, code], [403, 'RequestTimeTooSkewed'])
    assert.ok(Math.abs(Date.parse(/<ServerTime>(.*?)</.exec(text)[1]) - Date.now()) < 60_000)
  }
  assert.equal((await gateway.signed('GET', '/mine/a', { nowMs: Date.now() - 10 * 60_000 })).status, 200)
  const skewed = gateway.sdk(gateway.key, { systemClockOffset: 20 * 60_000 })
  await refused(skewed.listObjectsV2({ Bucket }), 'RequestTimeTooSkewed', 403)
  await skewed.listObjectsV2({ Bucket })
})

test('a presigned URL does what was signed and no more, until it expires', async () => {
  const upload = await presign(new PutObjectCommand({ Bucket, Key: 'page é.html', Metadata: { by: 'link' } }))
  assert.equal((await gateway.plain('PUT', upload, { body: '<script>' })).status, 200)
  assert.equal(await codeOf('PUT', upload, { 'x-amz-copy-source': 'mine/a' }), 'AccessDenied')

  const read = new GetObjectCommand({ Bucket, Key: 'page é.html', ResponseContentType: 'text/html' })
  const link = await presign(read, { expiresIn: 600 })
  const { text, headers } = await gateway.plain('GET', link)
  assert.deepEqual([text, headers['x-amz-meta-by'], headers['x-content-type-options']], ['<script>', 'link', 'nosniff'])
  assert.match(headers['content-security-policy'], /^sandbox allow-downloads; default-src 'none';/)
  assert.equal(await codeOf('GET', link.replace('Expires=600', 'Expires=601')), 'SignatureDoesNotMatch')
  assert.equal(await codeOf('GET', link.replace('Expires=600', 'Expires=604801')), 'AuthorizationQueryParametersError')
  const signedAt = (minutes) => presign(read, { expiresIn: 3600, signingDate: new Date(Date.now() + minutes * 60_000) })
  assert.equal((await gateway.plain('GET', await signedAt(-50))).status, 200)
  assert.match((await gateway.plain('GET', await signedAt(-61))).text, /Request has expired/)
  assert.match((await gateway.plain('GET', await signedAt(30))).text, /not valid yet/)
})

test('a bucket can be named in the host', async () => {
  const hosts = []
  const lookup = (host, _options, found) => {
    hosts.push(host)
    found(null, [{ address: '127.0.0.1', family: 4 }])
  }
  const requestHandler = { httpAgent: new Agent({ lookup }) }
  const hosted = gateway.sdk(gateway.key, { endpoint: `http://localhost:${gateway.port}`, requestHandler })
  await hosted.putObject({ Bucket, Key: '-/hosted', Body: 'x' })
  assert.deepEqual([hosts, await gateway.text(Bucket, '-/hosted')], [['mine.localhost'], 'x'])
  assert.equal((await gateway.signed('GET', '/a', { headers: { host: 'mine.s3.test' } })).text, 'text')
  assert.equal((await gateway.signed('GET', '/mine/a', { headers: { host: 's3.test' } })).text, 'text')
})

test('the console gets its prefix and plain requests for the root, and nothing else', async () => {
  for (const path of ['/', '/?token=x', '/-/files']) assert.equal((await gateway.plain('GET', path)).text, 'console')
  assert.match((await gateway.signed('GET', '/')).text, /ListAllMyBucketsResult/)
  assert.equal(await codeOf('GET', '/', { host: 'mine.localhost' }), 'AccessDenied')
})

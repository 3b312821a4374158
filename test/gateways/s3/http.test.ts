import assert from 'node:assert/strict'
import { hash } from 'node:crypto'
import { Readable } from 'node:stream'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../../crypto/random.ts'
import { MiB, same } from '../../support/bytes.ts'
import { md5, refused, smallNetwork, smallVault, TestGateway } from './test-gateway.ts'

const random = seededRandom('http')
const Bucket = 'files'
let network, client, vault, gateway, s3

before(async () => {
  network = await smallNetwork()
  client = network.client()
  vault = await client.createVault(Bucket, smallVault)
  gateway = await TestGateway.start(client)
  s3 = gateway.s3
})
after(async () => {
  for (const each of [gateway, network]) await each[Symbol.asyncDispose]()
})

const put = (Key, Body, more = {}) => s3.putObject({ Bucket, Key, Body, ...more })
const text = (Key) => gateway.text(Bucket, Key)
const head = (Key, more = {}) => s3.headObject({ Bucket, Key, ...more })

test('each checksum is verified, kept and given back, from a header or a trailer', async () => {
  const bytes = random(10_001)
  for (const ChecksumAlgorithm of ['CRC32', 'CRC32C', 'CRC64NVME', 'SHA1', 'SHA256']) {
    const field = `Checksum${ChecksumAlgorithm}`
    const whole = await put('summed', bytes, { ChecksumAlgorithm })
    const streamed = await put('summed', Readable.from([bytes]), { ChecksumAlgorithm, ContentLength: bytes.length })
    const found = await head('summed', { ChecksumMode: 'ENABLED' })
    assert.ok(whole[field])
    assert.deepEqual([streamed[field], found[field], found.ChecksumType], [whole[field], whole[field], 'FULL_OBJECT'])
    await refused(put('summed', 'other', { [field]: whole[field] }), 'BadDigest', 400)
    await refused(put('summed', 'other', { [field]: 'AA' }), 'InvalidRequest', 400)
    same(await gateway.bytes(Bucket, 'summed'), bytes)
  }
  assert.equal((await head('summed')).ChecksumSHA256, undefined)
  assert.equal((await head('summed', { ChecksumMode: 'ENABLED', Range: 'bytes=1-2' })).ChecksumSHA256, undefined)
})

test('a body that is wrong in any way gets a 400 and leaves the old object', async () => {
  const { VersionId } = await put('kept', 'old')
  for (const body of [Buffer.from('new'), random(MiB + 100_000)]) {
    const chunked = (end) => Buffer.concat([`${body.length.toString(16)}\r\n`, body, end].map((x) => Buffer.from(x)))
    const trailed = (data) => chunked(`\r\n0\r\nx-amz-checksum-sha1:${hash('sha1', data, 'base64')}\r\n\r\n`)
    const streaming = (more = 0) => ({
      'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER',
      'x-amz-decoded-content-length': `${body.length + more}`,
      'x-amz-trailer': 'x-amz-checksum-sha1',
    })
    const cases = [
      ['BadDigest', { 'content-md5': md5('other', 'base64') }, body],
      ['InvalidDigest', { 'content-md5': 'nonsense' }, body],
      ['BadDigest', { 'x-amz-checksum-crc32': 'AAAAAA==' }, body],
      ['XAmzContentSHA256Mismatch', { 'x-amz-content-sha256': hash('sha256', 'other') }, body],
      ['BadDigest', streaming(), trailed('other')],
      ['MalformedTrailerError', streaming(), chunked('\r\n0\r\n\r\n')],
      ['IncompleteBody', streaming(), chunked('\r\n')],
      ['IncompleteBody', streaming(1), trailed(body)],
      ['IncompleteBody', streaming(-1), trailed(body)],
      ['InvalidRequest', { ...streaming(), 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD' }, trailed(body)],
    ]
    for (const [code, some, sent] of cases) {
      const headers = { ...some, connection: 'keep-alive' }
      assert.partialDeepStrictEqual(await gateway.signed('PUT', '/files/kept', { headers, body: sent }), {
        status: 400,
        code,
      })
    }
    using connection = gateway.connect()
    connection.socket.write(gateway.head('PUT', '/files/kept', { 'content-length': `${body.length + 1}` }))
    connection.socket.end(body)
    assert.match(await connection.until(/<\/Error>/), /^HTTP\/1.1 400 .*<Code>IncompleteBody/s)
  }
  assert.deepEqual([await text('kept'), (await head('kept')).VersionId], ['old', VersionId])
})

test('odd keys are each stored and listed as they are', async () => {
  const names = ['a', 'a/', 'a//b', 'a/b', 'a/../b', './a', 'caf\u00e9', 'cafe\u0301', 'a b+c', '%41&<>"\'?#', '\r\n']
  const keys = [...names, '😀'.repeat(255)].map((name) => `odd/${name}`)
  await Promise.all([...keys.map((key) => put(key, key)), put('/odd', '/odd'), put('empty', '')])
  for (const key of [...keys, '/odd']) assert.equal(await text(key), key)
  const sorted = keys.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
  const listed = async (more) =>
    (await s3.listObjectsV2({ Bucket, Prefix: 'odd/', ...more })).Contents.map(({ Key }) => Key)
  assert.deepEqual(await listed(), sorted)
  assert.deepEqual((await listed({ EncodingType: 'url' })).map(decodeURIComponent), sorted)
  assert.deepEqual([await text('empty'), (await head('empty')).ETag], ['', `"${md5('')}"`])
  await refused(put('k'.repeat(1025), 'x'), 'KeyTooLongError', 400)
  await refused(put('a\0b', 'x'), 'InvalidArgument', 400)
  assert.equal((await gateway.plain('GET', '/files/%ff', { headers: gateway.sign('GET', '/x') })).code, 'InvalidURI')
})

test('content headers and user metadata come back, and a request can override the headers', async () => {
  const fields = {
    ContentType: 'text/x-test',
    CacheControl: 'max-age=5',
    ContentDisposition: 'inline',
    ContentEncoding: 'gzip',
    ContentLanguage: 'cy',
    Metadata: { colour: 'sea  green', empty: '' },
  }
  await put('labelled', Readable.from([Buffer.from('x')]), { ...fields, ContentLength: 1 })
  assert.partialDeepStrictEqual(await head('labelled'), fields)
  assert.deepEqual((await head('labelled')).Metadata, fields.Metadata)
  assert.equal((await head('labelled', { ResponseContentType: 'a/b' })).ContentType, 'a/b')
  await refused(put('labelled', 'x', { Metadata: { big: 'x'.repeat(2046) } }), 'MetadataTooLarge', 400)

  const [raw, word] = [Buffer.from('café').toString('latin1'), '=?UTF-8?B?Y2Fmw6k=?=']
  const headers = { 'x-amz-meta-raw': raw, 'x-amz-meta-word': '=?UTF-8?Q?caf=C3=A9?=', 'content-disposition': raw }
  using connection = gateway.connect()
  connection.socket.write(`${gateway.head('PUT', '/files/labelled', { ...headers, 'content-length': '1' })}x`, 'latin1')
  assert.match(await connection.until(/\r\n\r\n/), /^HTTP\/1.1 200/)
  const expected = { ...headers, 'x-amz-meta-raw': word, 'x-amz-meta-word': word }
  assert.partialDeepStrictEqual((await gateway.signed('GET', '/files/labelled')).headers, expected)
})

test('metadata that another writer made up cannot break a response', async () => {
  const metadata = { 'content-type': 'a\r\nset-cookie: b', 'set-cookie': 'c', 'x-amz-meta-a b': 'd', etag: '\n' }
  const own = { 's3-tags': '{', 's3-part-sizes': '[[0,1e9],[1,1]]' }
  await vault.put('made-up', 'x', { attributes: { metadata: { ...metadata, ...own } } })
  const answer = await gateway.signed('GET', '/files/made-up?partNumber=1')
  assert.deepEqual([answer.text, answer.headers['set-cookie']], ['x', undefined])
})

test("ranges follow S3's rules", async () => {
  const { ETag } = await put('digits', '0123456789')
  const get = (range, more) => gateway.signed('GET', '/files/digits', { headers: { range, ...more } })
  const partial = { '2-4': '234', '7-': '789', '-3': '789', '8-99': '89', '-99': '0123456789', '0-0': '0' }
  for (const [asked, digits] of Object.entries(partial)) {
    const { status, headers, text: body } = await get(`bytes=${asked}`)
    assert.deepEqual([status, headers['content-range'], body], [206, `bytes ${digits[0]}-${digits.at(-1)}/10`, digits])
  }
  for (const ignored of ['bytes=4-2', 'bytes=0-1,3-4', 'bytes=-']) assert.equal((await get(ignored)).status, 200)
  for (const past of ['bytes=10-', 'bytes=-0']) assert.equal((await get(past)).code, 'InvalidRange')
  assert.equal((await get('bytes=1-2', { 'if-range': ETag })).text, '12')
  assert.equal((await get('bytes=1-2', { 'if-range': '"other"' })).text, '0123456789')
})

test('conditional reads weigh ETags before dates', async () => {
  await put('read', 'x')
  const { ETag, LastModified } = await head('read')
  const [then, earlier] = [0, 1000].map((ms) => new Date(LastModified - ms).toUTCString())
  const cases = [
    [200, { 'if-match': `"other", ${ETag}` }],
    [412, { 'if-match': '"other"' }],
    [304, { 'if-none-match': ETag }],
    [304, { 'if-modified-since': then }],
    [200, { 'if-modified-since': earlier }],
    [200, { 'if-modified-since': '3000' }],
    [412, { 'if-unmodified-since': earlier }],
    [200, { 'if-unmodified-since': earlier, 'if-match': ETag }],
    [304, { 'if-modified-since': earlier, 'if-none-match': ETag }],
    [200, { 'if-modified-since': then, 'if-none-match': '"other"' }],
  ]
  for (const [status, headers] of cases) {
    assert.equal((await gateway.signed('GET', '/files/read', { headers })).status, status, JSON.stringify(headers))
  }
})

test('100 Continue comes only for a request that can succeed', async () => {
  const expecting = (length) => ({ expect: '100-continue', 'content-length': `${length}` })
  using welcome = gateway.connect()
  welcome.socket.write(gateway.head('PUT', '/files/k', expecting(2)))
  assert.match(await welcome.until(/\r\n\r\n/), /^HTTP\/1.1 100/)
  welcome.socket.write('ok')
  assert.match(await welcome.until(/etag/), /HTTP\/1.1 200/)
  const hopeless = [
    ['NoSuchBucket', '/none/k', expecting(2)],
    ['EntityTooLarge', '/files/k', expecting(2 ** 40 + 1)],
    ['PreconditionFailed', '/files/k', { ...expecting(9 * MiB), 'if-none-match': '*' }],
    ['MaxMessageLengthExceeded', '/files/k?tagging', expecting(9 * MiB)],
    ['MissingContentLength', '/files/k', {}],
  ]
  for (const [code, path, headers] of hopeless) {
    using connection = gateway.connect()
    connection.socket.write(gateway.head('PUT', path, headers))
    assert.match(await connection.until(/<\/Error>/), new RegExp(`^HTTP/1.1 4.*<Code>${code}`, 's'))
  }
})

test('a connection outlives a refused body, and answers pipelined requests in order', async () => {
  using connection = gateway.connect()
  const junk = 'x'.repeat(2 * MiB)
  const chunked = { 'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER', 'content-length': `${junk.length}` }
  connection.socket.write(gateway.head('PUT', '/files/piped', chunked) + junk)
  connection.socket.write(`${gateway.head('PUT', '/files/piped', { 'content-length': '5' })}piped`)
  connection.socket.write(gateway.head('GET', '/files/piped'))
  assert.deepEqual((await connection.until(/piped$/)).match(/(?<=HTTP\/1.1 )\d+/g), ['400', '200', '200'])
  connection.socket.write('not http\r\n\r\n')
  assert.match(await connection.until(/BadRequest/), /<Code>BadRequest/)
})

test('a slow copy keeps its client waiting, a silent sender is dropped, and neither changes anything', async (t) => {
  await vault.put('slow', 'x')
  // The gateway's waits of seconds become milliseconds.
  const { after: wait } = network.clock
  t.mock.method(network.clock, 'after', (ms, action) => wait([10_000, 60_000].includes(ms) ? 20 : ms, action))
  const link = Promise.withResolvers()
  t.mock.method(vault, 'link', () => link.promise)
  using copier = gateway.connect()
  copier.socket.write(gateway.head('PUT', '/files/never', { 'x-amz-copy-source': 'files/slow' }))
  await copier.until(/\r\n \r\n/)
  link.reject(new Error('a fault'))
  assert.match(await copier.until(/<\/Error>/), /^HTTP\/1.1 200.*<Code>InternalError/s)
  using sender = gateway.connect()
  sender.socket.write(`${gateway.head('PUT', '/files/never', { 'content-length': '2' })}x`)
  assert.match(await sender.until(/never matches/), /<Code>RequestTimeout/)
  await assert.rejects(vault.stat('never'), { name: 'NotFoundError' })
})

test('stopping lets a request in progress finish, and takes no new one', async () => {
  await using stopping = await TestGateway.start(client)
  using connection = stopping.connect()
  connection.socket.write(stopping.head('PUT', '/files/last', { expect: '100-continue', 'content-length': '4' }))
  await connection.until(/Continue/)
  const stopped = stopping.server.stop()
  await assert.rejects(stopping.plain('GET', '/'), { code: 'ECONNREFUSED' })
  connection.socket.write('last')
  await stopped
  assert.match(await connection.until(/etag/), /HTTP\/1.1 200/)
  assert.equal(await text('last'), 'last')
})

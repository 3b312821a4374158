import assert from 'node:assert/strict'
import { createHash, createHmac, hash } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { crc32 } from 'node:zlib'
import { SignatureV4 } from '@smithy/signature-v4'
import fc from 'fast-check'
import * as z from 'zod'
import { authenticate, checkSignature, readClaim } from '../../../gateways/s3/authenticate.ts'
import { decodeChunked } from '../../../gateways/s3/aws-chunked.ts'
import { checksumIn, Digester, joinChecksums } from '../../../gateways/s3/checksums.ts'
import { Crc } from '../../../gateways/s3/crc.ts'
import { S3Error } from '../../../gateways/s3/errors.ts'
import { labelsIn } from '../../../gateways/s3/object.ts'
import { cursorOf, markerIn } from '../../../gateways/s3/operations/paging.ts'
import { spanInRange } from '../../../gateways/s3/operations/reads.ts'
import { cut, encodePath, encodeUri, parseHead, resourceOf } from '../../../gateways/s3/request.ts'
import { canonicalRequest, Signer, signRequest } from '../../../gateways/s3/sigv4.ts'
import { readXml, xmlOf } from '../../../gateways/s3/xml.ts'
import { damagedText, eachOf, fuzz } from '../../support/fuzz.ts'
import { vectors } from '../../support/vectors.ts'

const suite = vectors('sigv4')
// The example credentials of Amazon's documentation.
const credentials = { accessKeyId: 'AKIAIOSFODNN7EXAMPLE', secretAccessKey: 'wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY' }
const nowMs = Date.UTC(2013, 4, 24)
const verify = (head) =>
  authenticate(head, async (id) => (id === credentials.accessKeyId ? credentials : undefined), nowMs)
const typed = (error) => assert.ok(error instanceof S3Error, error)

function headIn(text) {
  const [head, body] = cut(text, '\n\n')
  const [first, ...lines] = head.split('\n')
  const [method, target] = cut(first.replace(/ HTTP\/1.1$/, ''), ' ')
  return {
    head: parseHead(
      method,
      target,
      lines.flatMap((line) => cut(line, ':')),
    ),
    body,
  }
}

test("Amazon's signature vectors verify, in headers and in queries", { skip: suite.skip }, () => {
  const cases = readdirSync(suite.path, { withFileTypes: true }).filter((entry) => entry.isDirectory())
  assert.ok(cases.length >= 14)
  for (const { name } of cases) {
    const read = (file) => readFileSync(join(suite.path, name, file), 'latin1')
    const secret = JSON.parse(read('context.json')).credentials.secret_access_key
    for (const form of ['header', 'query']) {
      const { head, body } = headIn(read(`${form}-signed-request.txt`))
      const [claim, payloadHash] = [readClaim(head), hash('sha256', body)]
      assert.equal(
        canonicalRequest(head, claim.signedHeaders, payloadHash),
        read(`${form}-canonical-request.txt`),
        name,
      )
      assert.equal(checkSignature(head, claim, secret, payloadHash).signature, read(`${form}-signature.txt`))
      assert.throws(() => checkSignature(head, claim, 'another', payloadHash), { code: 'SignatureDoesNotMatch' })
    }
  }
})

test("whatever Amazon's signer signs verifies, names the same key, and gets the same signature from ours", async () => {
  function sha256(key) {
    const hasher = key ? createHmac('sha256', key) : createHash('sha256')
    return { update: (data) => hasher.update(data), digest: async () => hasher.digest() }
  }
  const signer = new SignatureV4({ credentials, region: 'us-east-1', service: 's3', sha256, uriEscapePath: false })
  const text = fc.string({ unit: fc.constantFrom(..."aB0/. +%&=~*'é😀"), minLength: 1 })
  const queries = fc.dictionary(text, text, { maxKeys: 3 })
  const property = fc.asyncProperty(text, queries, fc.string(), async (key, query, note) => {
    const headers = { host: '127.0.0.1:1', 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD', 'x-amz-meta-note': note }
    const request = { method: 'PUT', path: `/bucket/${encodePath(key)}`, query, headers }
    const targetOf = (sent) =>
      `${sent.path}?${Object.entries(sent.query)
        .map((pair) => pair.map(encodeUri).join('='))
        .join('&')}`
    const when = { signingDate: new Date(nowMs) }
    const [signed, presigned] = [await signer.sign(request, when), await signer.presign(request, when)]
    for (const sent of [signed, presigned]) {
      const head = parseHead('PUT', targetOf(sent), Object.entries(sent.headers).flat())
      await verify(head)
      assert.deepEqual(resourceOf(head, ['localhost']), { bucket: 'bucket', key })
    }
    const ours = signRequest(
      { method: 'PUT', url: `http://127.0.0.1:1${targetOf(request)}`, headers },
      credentials,
      nowMs,
    )
    assert.equal(ours.authorization, signed.headers.authorization)
  })
  await fuzz(property, 150)
})

test('a damaged request gets a typed error, or else still means what was signed', async () => {
  const headers = signRequest({ method: 'GET', url: 'http://127.0.0.1:1/b/k%20?versionId=1' }, credentials, nowMs)
  const good = `GET /b/k%20?versionId=1 HTTP/1.1\n${Object.entries(headers)
    .map((pair) => pair.join(':'))
    .join('\n')}`
  const meaning = async (text) => {
    const { head } = headIn(text)
    await verify(head)
    return [head.method, resourceOf(head, []), head.query]
  }
  const expected = await meaning(good)
  const property = fc.asyncProperty(damagedText(good), (text) =>
    meaning(text).then((got) => assert.deepEqual(got, expected), typed),
  )
  await fuzz(property, 150)
})

test('a damaged range, tag, metadata, checksum or continuation token gets a typed error or a result', async () => {
  const inHeader = (name, parse) => (value) => parse(new Map([[name, value]]))
  const spanWithin = (range) => {
    const span = spanInRange(range, 100)
    assert.ok(!span || (span.start >= 0 && span.start < span.end && span.end <= 100))
  }
  const samples = [
    ['bytes=10-99', spanWithin],
    ['a=%C3%A9&b=c', inHeader('x-amz-tagging', labelsIn)],
    ['=?UTF-8?B?w6k=?= \xc3\xa9', inHeader('x-amz-meta-note', labelsIn)],
    ['sOO8/Q==', inHeader('x-amz-checksum-crc32c', checksumIn)],
    [cursorOf('a/é'), inHeader('continuation-token', markerIn)],
  ]
  for (const [sample, parse] of samples) parse(sample)
  const values = eachOf(samples, ([sample]) => fc.oneof(damagedText(sample), fc.string()))
  const property = fc.asyncProperty(values, ({ at, changed }) =>
    Promise.try(samples[at][1], changed).then(() => {}, typed),
  )
  await fuzz(property, 300)
})

const signer = new Signer(credentials.secretAccessKey, '20130524T000000Z', '20130524/us-east-1/s3/aws4_request')
const proof = { signer, signature: '106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e' }

async function decoded(text, step, signed) {
  async function* source() {
    for (let at = 0; at < text.length; at += step) yield Buffer.from(text.slice(at, at + step), 'latin1')
  }
  const decoder = decodeChunked(source(), signed)
  let data = ''
  for (let next = await decoder.next(); ; next = await decoder.next()) {
    if (next.done) return { data, trailers: Object.fromEntries(next.value) }
    data += Buffer.from(next.value).toString('latin1')
  }
}

test("the signed chunks and trailer of Amazon's documentation decode, however they are cut up", async () => {
  const body = [
    '10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2',
    'a'.repeat(65_536),
    '400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7',
    'a'.repeat(1024),
    '0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992',
    'x-amz-checksum-crc32c:sOO8/Q==',
    'x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435',
    '\r\n',
  ].join('\r\n')
  const expected = { data: 'a'.repeat(66_560), trailers: { 'x-amz-checksum-crc32c': 'sOO8/Q==' } }
  for (const step of [7, 88, 1e6]) assert.deepEqual(await decoded(body, step, proof), expected)
  assert.deepEqual(await decoded(body.replace('Q==', 'Q==\n'), 1e6, proof), expected)
  for (const forged of [
    body.replace('aaaaaa', 'aaaaab'),
    body.replace('sOO8', 'AAAA'),
    body.replace(/x-amz-trailer.*/, ''),
  ]) {
    await assert.rejects(decoded(forged, 1e6, proof), { code: 'SignatureDoesNotMatch' })
  }
})

test('damaged chunks get a typed error, or else give the data that was signed', async () => {
  let previous = proof.signature
  const chunks = ['0\r\n\r\n', 'second', ''].map((data) => {
    previous = signer.chunk(previous, hash('sha256', data))
    return `${data.length};chunk-signature=${previous}\r\n${data}\r\n`
  })
  const good = chunks.join('')
  const check = ({ data }) => assert.equal(data, '0\r\n\r\nsecond')
  check(await decoded(good, 1, proof))
  const property = fc.asyncProperty(damagedText(good), fc.integer({ min: 1, max: 300 }), async (text, step) => {
    await decoded(text, step, proof).then(check, typed)
    await decoded(text, step, undefined).catch(typed)
  })
  await fuzz(property, 150)
  for (let end = 0; end < good.length; end++) await assert.rejects(decoded(good.slice(0, end), 99, proof), S3Error)
  await assert.rejects(decoded('ffffffffffff\r\nx', 99), { code: 'IncompleteBody' })
  await assert.rejects(decoded('1'.repeat(1000), 99), { code: 'InvalidRequest' })
  await assert.rejects(decoded(`0\r\n${'\r\n'.repeat(99)}`, 99), { code: 'MalformedTrailerError' })
})

const shape = { root: 'Delete', repeated: 'Key', schema: z.object({ Key: z.array(z.string()) }) }

test('any text that XML can hold is read back as it was written', async () => {
  const text = fc.string({ unit: fc.constantFrom(...'a <>&"\';#]\r\n\t\u0085\u2028\ufffdé😀') })
  const property = fc.property(fc.array(text, { minLength: 1 }), (Key) => {
    const xml = xmlOf('Delete', { Key })
    assert.deepEqual(readXml(Buffer.from(xml), shape), { Key })
  })
  await fuzz(property, 150)
  assert.deepEqual(readXml(Buffer.from('\ufeff\r\n<Delete><Key>é</Key></Delete>', 'utf16le'), shape), { Key: ['é'] })
})

test('XML that is damaged, deep, huge or full of entities is MalformedXML', async () => {
  const good = '<?xml version="1.0"?><Delete xmlns="a"><Key>a&amp;&#xe9;</Key><Key><![CDATA[b]]></Key></Delete>'
  const property = fc.property(damagedText(good), (text) => {
    try {
      readXml(Buffer.from(text, 'latin1'), shape)
    } catch (error) {
      assert.equal(error.code, 'MalformedXML')
    }
  })
  await fuzz(property, 150)
  const hostile = [
    '',
    '<Other><Key/></Other>',
    '<Delete><Key>\xff</Key></Delete>',
    '<!DOCTYPE Delete [<!ENTITY a "aaaa">]><Delete><Key>&a;</Key></Delete>',
    `<Delete>${'<a>'.repeat(50_000)}${'</a>'.repeat(50_000)}</Delete>`,
    `<Delete>${'<Key/>'.repeat(200_000)}</Delete>`,
  ]
  for (const text of hostile) assert.throws(() => readXml(Buffer.from(text, 'latin1'), shape), { code: 'MalformedXML' })
})

function checksumOf(algorithm, ...chunks) {
  const digester = new Digester(algorithm)
  for (const chunk of chunks) digester.update(chunk)
  return digester.result().checksum.value
}

test('each CRC has its published check value, and that of the whole follows from those of the parts', async () => {
  const checks = { CRC32: 'cbf43926', CRC32C: 'e3069283', CRC64NVME: 'ae8b14860a799888' }
  for (const [algorithm, check] of Object.entries(checks)) {
    assert.equal(Buffer.from(checksumOf(algorithm, Buffer.from('123456789')), 'base64').toString('hex'), check)
  }
  const ours = new Crc(4, 0xedb88320n)
  const chunks = fc.array(fc.uint8Array({ maxLength: 70, size: 'max' }), { minLength: 1, maxLength: 4 })
  const property = fc.property(fc.constantFrom(...Object.keys(checks)), chunks, (algorithm, parts) => {
    const whole = Buffer.concat(parts)
    const summed = parts.map((part) => ({ size: part.length, value: checksumOf(algorithm, part) }))
    assert.equal(checksumOf(algorithm, ...parts), checksumOf(algorithm, whole))
    assert.equal(joinChecksums(algorithm, 'FULL_OBJECT', summed).value, checksumOf(algorithm, whole))
    assert.equal(ours.extend(0n, whole), BigInt(crc32(whole)))
  })
  await fuzz(property, 150)
})

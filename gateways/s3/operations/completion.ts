import { hash } from 'node:crypto'
import { concat } from 'uint8arrays/concat'
import * as z from 'zod'
import { fromHex } from '../../../crypto/bytes.ts'
import type { Vault } from '../../../owner-client/index.ts'
import { joinContent, maxFileBytes, StaleContentError } from '../../../owner-client/index.ts'
import { type Call, type Operation, xmlPayload } from '../call.ts'
import {
  algorithms,
  type Checksum,
  checksumElements,
  checksumIn,
  joinChecksums,
  multipartType,
  wrongChecksum,
} from '../checksums.ts'
import { S3Error } from '../errors.ts'
import { attributesOf, maxParts, quoted, runsOf, unquoted } from '../object.ts'
import { numberIn } from '../request.ts'
import { type MultipartUpload, noSuchUpload, type Outcome, type Part } from '../uploads.ts'
import { readXml, xmlOf } from '../xml.ts'
import { uploadIdOf, writableVault } from './multipart.ts'
import { checkOf } from './writes.ts'

const minPartBytes = 5 * 2 ** 20

const namedPartSchema = z
  .object({
    PartNumber: z
      .string()
      .trim()
      .regex(/^\d{1,9}$/),
    ETag: z.string(),
  })
  .catchall(z.string())
type NamedPart = z.infer<typeof namedPartSchema>

const completionDocument = {
  root: 'CompleteMultipartUpload',
  repeated: 'Part',
  schema: z.object({ Part: z.array(namedPartSchema).max(maxParts) }),
}

/** The MD5 of the parts' MD5s, and their number. */
function multipartEtag(named: readonly NamedPart[]): string {
  const md5s = concat(named.map(({ ETag }) => fromHex(unquoted(ETag))))
  return `${hash('md5', md5s)}-${named.length}`
}

function chosenParts(named: readonly NamedPart[], stored: readonly Part[]): Part[] {
  const numbers = named.map(({ PartNumber }) => Number(PartNumber))
  if (numbers.some((number, i) => number <= (numbers[i - 1] ?? -1))) {
    throw new S3Error('InvalidPartOrder', 'The parts must be listed in ascending order.')
  }
  const byNumber = new Map(stored.map((part) => [part.number, part]))
  const parts = named.map((each) => {
    const part = byNumber.get(Number(each.PartNumber))
    const agrees = algorithms.every((algorithm) => {
      const value = each[`Checksum${algorithm}`]
      return !value || (part?.checksum?.algorithm === algorithm && part.checksum.value === value)
    })
    if (part?.etag === unquoted(each.ETag) && agrees) return part
    const message = 'A part was not uploaded, or has another ETag or checksum.'
    throw new S3Error('InvalidPart', message, { PartNumber: each.PartNumber, ETag: each.ETag })
  })
  const small = parts.slice(0, -1).find(({ size }) => size < minPartBytes)
  if (!small) return parts
  const details = { ProposedSize: small.size, MinSizeAllowed: minPartBytes, PartNumber: small.number }
  throw new S3Error('EntityTooSmall', 'Every part but the last needs 5 MiB.', details)
}

/** Here the request's checksum headers are about the whole object. */
function objectChecksum({ headers }: Call, { plan }: MultipartUpload, parts: readonly Part[]): Checksum | undefined {
  const [expected, asked] = [checksumIn(headers), headers.get('x-amz-checksum-type')]
  const algorithm = plan.checksum?.algorithm ?? expected?.algorithm
  if (!algorithm) return undefined
  const type = plan.checksum?.type ?? multipartType(algorithm, asked)
  if (asked && asked.toUpperCase() !== type) throw new S3Error('BadDigest', `The upload's checksum type is ${type}.`)
  const values = parts.map(({ size, checksum }) => {
    if (checksum?.algorithm === algorithm) return { size, value: checksum.value }
    throw new S3Error('InvalidRequest', `The parts were not all uploaded with a ${algorithm} checksum.`)
  })
  const checksum = joinChecksums(algorithm, type, values)
  if (expected && (expected.algorithm !== algorithm || expected.value !== checksum.value.split('-')[0])) {
    throw wrongChecksum(expected.algorithm)
  }
  return checksum
}

async function assemble(call: Call, vault: Vault, named: readonly NamedPart[]): Promise<Outcome> {
  const { uploads, key } = call
  const [upload, etag] = [uploads.find(vault.id, key, uploadIdOf(call)), multipartEtag(named)]
  if (upload.outcome?.etag === etag) return upload.outcome
  if (upload.outcome) throw noSuchUpload(upload.id)

  const parts = chosenParts(named, uploads.parts(upload.id))
  const size = parts.reduce((sum, part) => sum + part.size, 0)
  if (size > maxFileBytes) throw new S3Error('EntityTooLarge', 'An object has at most 1 TiB.')
  if (size !== (numberIn(call.headers, 'x-amz-mp-object-size') ?? size)) {
    throw new S3Error('InvalidRequest', `x-amz-mp-object-size is not the ${size} bytes that the parts have.`)
  }
  const checksum = objectChecksum(call, upload, parts)
  const partSizes = runsOf(parts.map((part) => part.size))
  const partChecksums = checksum && parts.flatMap((part) => part.checksum?.value ?? [])
  const attributes = attributesOf({ ...upload.plan, etag, checksum, partSizes, partChecksums })
  const content = joinContent(parts.map((part) => part.content))
  const { version } = await vault.link(key, content, { check: checkOf(call), attributes }).catch((error: unknown) => {
    if (!(error instanceof StaleContentError)) throw error
    throw new S3Error('InvalidPart', "A part's data was freed before the upload was complete. Send the parts again.")
  })
  uploads.complete(upload.id, { etag, version, checksum })
  return { etag, version, checksum }
}

/** One log entry names the parts' bytes where they lie. */
export const completeMultipartUpload: Operation = async (call) => {
  const vault = await writableVault(call)
  const { Part: named } = readXml(await xmlPayload(call, { ignoreChecksum: true }).whole(), completionDocument)
  call.keepAlive()
  const { etag, version, checksum } = await call.uploads.turns.take(uploadIdOf(call), () =>
    assemble(call, vault, named),
  )
  const result = { Location: call.location, Bucket: call.bucket, Key: call.key, ETag: quoted(etag) }
  return {
    headers: { 'x-amz-version-id': version },
    xml: xmlOf('CompleteMultipartUploadResult', result, checksumElements(checksum)),
  }
}

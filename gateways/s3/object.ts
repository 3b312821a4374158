import { isUtf8 } from 'node:buffer'
import { toString as toText } from 'uint8arrays/to-string'
import * as z from 'zod'
import { fromHex, toHex, utf8 } from '../../crypto/bytes.ts'
import { hash } from '../../crypto/hash.ts'
import { count } from '../../crypto/record.ts'
import type { Attributes, FileInfo } from '../../owner-client/index.ts'
import { maxMetadataBytes } from '../../owner-client/index.ts'
import { type Checksum, checksumSchema } from './checksums.ts'
import { S3Error } from './errors.ts'
import { type Tags, tagsInHeader, tagsSchema } from './tags.ts'

export const maxParts = 10_000
const maxUserMetadataBytes = 2048
const maxContentHeaderBytes = 6144
const userPrefix = 'x-amz-meta-'

export const contentHeaders = [
  'cache-control',
  'content-disposition',
  'content-encoding',
  'content-language',
  'content-type',
  'expires',
]

/** What a writer says about an object. `fields` are its content headers and user metadata, by header name. */
export const labelsSchema = z.object({
  fields: z.array(z.tuple([z.string(), z.string()])),
  tags: tagsSchema,
})
export type Labels = z.infer<typeof labelsSchema>

/** All that S3 knows of an object beyond its bytes. It is kept in the version's metadata. */
export interface Description extends Labels {
  /** Without quotes. */
  etag: string
  checksum?: Checksum | undefined
  /** A multipart object's parts, as runs of [size, count]. */
  partSizes?: [number, number][] | undefined
  partChecksums?: string[] | undefined
}

export interface S3Object extends Description {
  info: FileInfo
  size: number
}

const isKept = (name: string) => contentHeaders.includes(name) || /^x-amz-meta-[!#-'*+.\d^-z|~-]+$/.test(name)

/** Clients send UTF-8 or Latin-1, or spell UTF-8 as RFC 2047 words. */
function textOf(name: string, value: string): string {
  const bytes = Buffer.from(value, 'latin1')
  const text = isUtf8(bytes) ? bytes.toString() : value
  if (!name.startsWith(userPrefix)) return text
  return text.replace(/=\?UTF-8\?([BQ])\?([^?\s]*)\?=(?: (?==\?))?/gi, (word, form: string, data: string) => {
    const decoded =
      form.toUpperCase() === 'B'
        ? Buffer.from(data, 'base64')
        : Buffer.from(
            data.replaceAll('_', ' ').replace(/=([\da-f]{2})/gi, (_, hex) => toText(fromHex(hex), 'latin1')),
            'latin1',
          )
    return isUtf8(decoded) ? decoded.toString() : word
  })
}

/** As it goes into a response. Like S3, this spells user metadata that is not plain ASCII as an RFC 2047 word. */
export function headerValue(name: string, text: string): string {
  if (/^[ -~]*$/.test(text)) return text
  if (name.startsWith(userPrefix)) return `=?UTF-8?B?${toText(utf8(text), 'base64pad')}?=`
  return Buffer.from(text.replace(/\p{Cc}/gu, ' ')).toString('latin1')
}

const sizeOf = (texts: readonly string[]) => Buffer.byteLength(texts.join(''))

export function fieldsIn(headers: ReadonlyMap<string, string>): Labels['fields'] {
  const fields = new Map(
    [...headers].filter(([name]) => isKept(name)).map(([name, sent]) => [name, textOf(name, sent)]),
  )
  // `aws-chunked` describes the request, not the object.
  const encodings = fields.get('content-encoding')?.split(',') ?? []
  const others = encodings.filter((encoding) => encoding.trim().toLowerCase() !== 'aws-chunked')
  if (others.length > 0) fields.set('content-encoding', others.join(',').trim())
  else fields.delete('content-encoding')

  const { user = [], content = [] } = Object.groupBy(fields, ([name]) =>
    name.startsWith(userPrefix) ? 'user' : 'content',
  )
  const size = sizeOf(user.flat()) - user.length * userPrefix.length
  if (size > maxUserMetadataBytes) {
    const details = { Size: size, MaxSizeAllowed: maxUserMetadataBytes }
    throw new S3Error('MetadataTooLarge', `User metadata is limited to ${maxUserMetadataBytes} bytes.`, details)
  }
  if (sizeOf(content.flat()) > maxContentHeaderBytes) {
    throw new S3Error('RequestHeaderSectionTooLarge', `Content headers are limited to ${maxContentHeaderBytes} bytes.`)
  }
  return [...fields]
}

export const labelsIn = (headers: ReadonlyMap<string, string>): Labels => ({
  fields: fieldsIn(headers),
  tags: tagsInHeader(headers.get('x-amz-tagging')),
})

/** rclone and s3fs keep a file's time in `mtime`, and s3cmd in its `s3cmd-attrs`. All count seconds since 1970. */
function modifiedMsIn(metadata: Record<string, string>): number | undefined {
  const [, fromS3cmd] = /(?:^|\/)mtime:([^/]*)/.exec(metadata[`${userPrefix}s3cmd-attrs`] ?? '') ?? []
  const seconds = metadata[`${userPrefix}mtime`] ?? fromS3cmd ?? ''
  return /^-?\d{1,11}(\.\d{1,12})?$/.test(seconds) ? Number(`${seconds}e3`) : undefined
}

export function attributesOf({ fields, tags, etag, checksum, partSizes, partChecksums }: Description): Attributes {
  const metadata = { ...Object.fromEntries(fields), etag } as Record<string, string>
  const fits = (name: string, value: unknown) => {
    if (value === undefined) return true
    const text = JSON.stringify(value)
    if (sizeOf([...Object.entries(metadata).flat(), name, text]) > maxMetadataBytes) return false
    metadata[name] = text
    return true
  }
  if (!fits('s3-checksum', checksum) || !fits('s3-tags', tags.length > 0 ? tags : undefined)) {
    throw new S3Error('MetadataTooLarge', `Headers and tags together are limited to ${maxMetadataBytes} bytes.`)
  }
  // An object with very many parts is whole without these. It only cannot be read part by part.
  if (fits('s3-part-sizes', partSizes)) fits('s3-part-checksums', partChecksums)
  return { metadata, modifiedMs: modifiedMsIn(metadata) }
}

/** Any member may have written the metadata, so what is not as the gateway writes it counts as absent. */
function parsed<T>(schema: z.ZodType<T>, text: string | undefined): T | undefined {
  try {
    return text === undefined ? undefined : schema.parse(JSON.parse(text))
  } catch {
    return undefined
  }
}

const partSizesSchema = z.array(z.tuple([count, z.int().positive()]))
const partChecksumsSchema = z.array(checksumSchema.shape.value)

/** A file that did not come through S3 has no MD5. Clients take an ETag with a `-` for a name and not for a hash. */
export function etagOf({ metadata: { etag = '' }, path, version, storedMs }: FileInfo): string {
  if (/^[\da-f]{32}(-\d{1,5})?$/.test(etag)) return etag
  return `${toHex(hash('s3 entity tag', path, version, storedMs).subarray(0, 16))}-1`
}

export function objectOf(info: FileInfo): S3Object {
  const { metadata, target } = info
  const fields = Object.entries(metadata).filter(([name]) => isKept(name))
  if (!metadata.etag && !metadata[`${userPrefix}mtime`]) {
    fields.push([`${userPrefix}mtime`, (info.modifiedMs / 1000).toFixed(6)])
  }
  const runs = parsed(partSizesSchema, metadata['s3-part-sizes'])
  const total = (each: (run: [number, number]) => number) => runs?.reduce((sum, run) => sum + each(run), 0) ?? -1
  const addsUp = total(([size, parts]) => size * parts) === info.size && total(([, parts]) => parts) <= maxParts
  return {
    info,
    // A symbolic link reads as the path that it points to.
    size: target === undefined ? info.size : Buffer.byteLength(target),
    etag: etagOf(info),
    fields,
    tags: parsed<Tags>(tagsSchema, metadata['s3-tags']) ?? [],
    checksum: parsed(checksumSchema, metadata['s3-checksum']),
    partSizes: addsUp ? runs : undefined,
    partChecksums: parsed(partChecksumsSchema, metadata['s3-part-checksums']),
  }
}

export function runsOf(sizes: readonly number[]): [number, number][] {
  const runs: [number, number][] = []
  for (const size of sizes) {
    const last = runs.at(-1)
    if (last?.[0] === size) last[1]++
    else runs.push([size, 1])
  }
  return runs
}

/** An object that was not uploaded in parts is one part. Undefined where its parts were too many to keep. */
export function partsOf({ size, etag, checksum, partSizes, partChecksums }: S3Object) {
  if (!partSizes) return /-(?!1$)/.test(etag) ? undefined : [{ size, checksum }]
  return partSizes
    .flatMap(([each, parts]) => Array<number>(parts).fill(each))
    .map((each, i) => {
      const value = partChecksums?.[i]
      return { size: each, checksum: checksum && value ? { ...checksum, value } : undefined }
    })
}

export const quoted = (etag: string) => `"${etag}"`
export const unquoted = (etag: string) => etag.trim().replace(/^"(.*)"$/, '$1')
export const isoTime = (ms: number) => new Date(ms).toISOString()
export const httpTime = (ms: number) => new Date(ms).toUTCString()

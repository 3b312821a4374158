import type { Operation } from './call.ts'
import { algorithms, headerOf } from './checksums.ts'
import { notImplemented, S3Error } from './errors.ts'
import * as buckets from './operations/buckets.ts'
import { completeMultipartUpload } from './operations/completion.ts'
import { copyObject, uploadPartCopy } from './operations/copies.ts'
import { listObjects, listObjectsV2, listObjectVersions } from './operations/listings.ts'
import * as multipart from './operations/multipart.ts'
import { getObject, getObjectAttributes, headObject, responseOverrides } from './operations/reads.ts'
import { deleteObjectTagging, getObjectTagging, putObjectTagging } from './operations/tagging.ts'
import { deleteObject, deleteObjects, putObject } from './operations/writes.ts'
import type { Resource } from './request.ts'

/** The parameter that selects an operation, if one does, the other parameters that it takes, and the operation. */
type Route = [selector: string, parameters: string[], operation: Operation]

const scope = ['prefix', 'delimiter', 'encoding-type']
const reading = ['versionId', 'partNumber', ...responseOverrides]

/** The first route whose selector is present wins. `COPY` stands for a PUT with `x-amz-copy-source`. */
const routes: Record<string, Route[]> = {
  'GET service': [['', ['prefix', 'max-buckets', 'continuation-token', 'bucket-region'], buckets.listBuckets]],
  'HEAD bucket': [['', [], buckets.headBucket]],
  'GET bucket': [
    ['location', [], buckets.getBucketLocation],
    ['versioning', [], buckets.getBucketVersioning],
    ['versions', [...scope, 'max-keys', 'key-marker', 'version-id-marker'], listObjectVersions],
    ['uploads', [...scope, 'max-uploads', 'key-marker', 'upload-id-marker'], multipart.listMultipartUploads],
    ['list-type', [...scope, 'max-keys', 'continuation-token', 'start-after', 'fetch-owner'], listObjectsV2],
    ['', [...scope, 'max-keys', 'marker'], listObjects],
  ],
  'PUT bucket': [
    ['versioning', [], buckets.putBucketVersioning],
    ['', [], buckets.createBucket],
  ],
  'POST bucket': [['delete', [], deleteObjects]],
  'DELETE bucket': [['', [], buckets.deleteBucket]],
  'HEAD object': [['', reading, headObject]],
  'GET object': [
    ['tagging', ['versionId'], getObjectTagging],
    ['attributes', ['versionId'], getObjectAttributes],
    ['uploadId', ['max-parts', 'part-number-marker'], multipart.listParts],
    ['', reading, getObject],
  ],
  'PUT object': [
    ['tagging', ['versionId'], putObjectTagging],
    ['uploadId', ['partNumber'], multipart.uploadPart],
    ['', [], putObject],
  ],
  'COPY object': [
    ['uploadId', ['partNumber'], uploadPartCopy],
    ['', [], copyObject],
  ],
  'POST object': [
    ['uploads', [], multipart.createMultipartUpload],
    ['uploadId', [], completeMultipartUpload],
  ],
  'DELETE object': [
    ['tagging', ['versionId'], deleteObjectTagging],
    ['uploadId', [], multipart.abortMultipartUpload],
    ['', ['versionId'], deleteObject],
  ],
}

/** The `x-amz-` headers that are honoured with any value, or that ask for nothing. */
const understood = new Set([
  ...algorithms.map(headerOf),
  ...[
    'api-version bypass-governance-retention checksum-algorithm checksum-mode checksum-type content-sha256 copy-source',
    'copy-source-if-match copy-source-if-modified-since copy-source-if-none-match copy-source-if-unmodified-since',
    'copy-source-range date decoded-content-length max-parts metadata-directive mp-object-size object-annotation-directive',
    'object-attributes optional-object-attributes part-number-marker request-payer sdk-checksum-algorithm security-token',
    'storage-class tagging tagging-directive te trailer user-agent',
  ].flatMap((line) => line.split(' ').map((name) => `x-amz-${name}`)),
])

/** Headers of features that Strew lacks, with the values that ask for what it does anyway. */
const alreadySo: Record<string, string[]> = {
  'x-amz-acl': ['private', 'bucket-owner-full-control', 'bucket-owner-read'],
  'x-amz-bucket-object-lock-enabled': ['false'],
  'x-amz-object-ownership': ['bucketownerenforced'],
  'x-amz-server-side-encryption': ['aes256'],
}

/** A header that we passed over could be a lock, a customer's key or an append, and success would be a lie. */
function checkHeaders(headers: ReadonlyMap<string, string>): void {
  for (const [name, value] of headers) {
    if (!name.startsWith('x-amz-') || name.startsWith('x-amz-meta-') || understood.has(name) || !value) continue
    if (!alreadySo[name]) throw notImplemented(`the header ${name}`)
    if (!alreadySo[name].includes(value.toLowerCase())) throw notImplemented(`${name}: ${value}`)
  }
  if ((headers.get('x-amz-storage-class') || 'STANDARD') !== 'STANDARD') {
    throw new S3Error('InvalidStorageClass', 'The only storage class is STANDARD.')
  }
}

/** A parameter that no route knows may name another operation, so it is never ignored. S3 leaves `x-` ones to callers. */
export function operationFor(
  method: string,
  { bucket, key }: Resource,
  query: ReadonlyMap<string, string>,
  headers: ReadonlyMap<string, string>,
): Operation {
  const level = key ? 'object' : bucket ? 'bucket' : 'service'
  if (!['GET', 'HEAD', 'PUT', 'POST', 'DELETE'].includes(method)) {
    throw new S3Error('MethodNotAllowed', 'The method is not allowed.', { Method: method })
  }
  const verb = method === 'PUT' && headers.has('x-amz-copy-source') ? 'COPY' : method
  const route = routes[`${verb} ${level}`]?.find(([selector]) => !selector || query.has(selector))
  const known = route ? [route[0], ...route[1]] : []
  const unknown = [...query.keys()].filter((name) => !known.includes(name) && !/^x-/i.test(name))
  if (!route || unknown.length > 0) {
    throw notImplemented(`${method}${unknown.map((name) => ` ?${name}`).join('')} on this ${level}`)
  }
  checkHeaders(headers)
  return route[2]
}

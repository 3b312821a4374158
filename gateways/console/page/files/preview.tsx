import { useEffect, useState } from 'preact/hooks'
import type { FileView } from '../../api.ts'
import { extensionOf } from '../format.ts'
import { post } from '../gateway.ts'

const maxImageBytes = 16 * 2 ** 20
const maxTextBytes = 4096

/** A blob has this page's origin, so it gets only a type that holds no script. SVG is shown as text. */
const imageTypes = new Map([
  ...['png', 'jpeg', 'gif', 'webp', 'avif'].map((name) => [name, `image/${name}`] as const),
  ['jpg', 'image/jpeg'],
])

interface Shown {
  image?: string
  text?: string
}

async function fetchPreview(vault: string, { path, version, size }: FileView, signal: AbortSignal): Promise<Shown> {
  const type = imageTypes.get(extensionOf(path))
  if (size === 0 || (type && size > maxImageBytes)) return {}
  const range = `bytes=0-${(type ? size : maxTextBytes) - 1}`
  const bytes = await (await post('content', { vault, path, version }, signal, { range })).arrayBuffer()
  if (type) return { image: URL.createObjectURL(new Blob([bytes], { type })) }
  const [first, second] = new Uint8Array(bytes)
  const encoding =
    first === 0xff && second === 0xfe ? 'utf-16le' : first === 0xfe && second === 0xff ? 'utf-16be' : 'utf-8'
  const text = new TextDecoder(encoding, { fatal: true }).decode(bytes, { stream: true })
  return text.includes('\0') ? {} : { text }
}

/** A picture, or the start of a text. Anything else, or a failed read, shows nothing. */
export function Preview({ vault, file }: { vault: string; file: FileView }) {
  const [{ image, text }, setShown] = useState<Shown>({})
  useEffect(() => {
    const left = new AbortController()
    const fetched = fetchPreview(vault, file, left.signal).catch((): Shown => ({}))
    void fetched.then((shown) => left.signal.aborted || setShown(shown))
    return () => {
      left.abort()
      void fetched.then((shown) => shown.image && URL.revokeObjectURL(shown.image))
    }
  }, [file.version])
  if (image) return <img class="preview" src={image} alt="Preview" onError={() => setShown({})} />
  return text ? <pre class="preview">{text}</pre> : null
}

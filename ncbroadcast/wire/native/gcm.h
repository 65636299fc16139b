/* AES-256-GCM on a datagram, as in sealing.py, by the system's OpenSSL.
 * The library is looked for at run time, so that neither building nor running needs it. */
#include <dlfcn.h>

enum { NONCE = 6, KEY_BYTES = 32, TAG = 16 };
enum { GET_TAG = 0x10, SET_TAG = 0x11, SAME_DIRECTION = -1 }; /* as in openssl/evp.h */

static struct {
    void *(*new_context)(void);
    void (*free_context)(void *);
    const void *(*aes_256_gcm)(void);
    int (*init)(void *, const void *cipher, void *engine, const uint8_t *key, const uint8_t *nonce, int encrypt);
    int (*update)(void *, uint8_t *out, int *out_size, const uint8_t *in, int size);
    int (*final)(void *, uint8_t *out, int *out_size);
    int (*control)(void *, int request, int size, void *data);
} evp;

static int find_openssl(void)
{
    void *library = evp.control ? NULL : dlopen("libcrypto.so.3", RTLD_NOW);
    return evp.control || (library && (evp.new_context = dlsym(library, "EVP_CIPHER_CTX_new")) &&
                           (evp.free_context = dlsym(library, "EVP_CIPHER_CTX_free")) &&
                           (evp.aes_256_gcm = dlsym(library, "EVP_aes_256_gcm")) &&
                           (evp.init = dlsym(library, "EVP_CipherInit_ex")) &&
                           (evp.update = dlsym(library, "EVP_CipherUpdate")) &&
                           (evp.final = dlsym(library, "EVP_CipherFinal_ex")) &&
                           (evp.control = dlsym(library, "EVP_CIPHER_CTX_ctrl")));
}

/* NULL, with an exception set, unless the key is usable. The caller frees the context. */
static void *gcm_start(const char *key, Py_ssize_t key_size, int sealing)
{
    void *context = key_size == KEY_BYTES && find_openssl() ? evp.new_context() : NULL;
    if (context && evp.init(context, evp.aes_256_gcm(), NULL, (const uint8_t *)key, NULL, sealing) > 0)
        return context;
    if (context)
        evp.free_context(context);
    return refuse("sealing needs OpenSSL 3, and a key of 32 bytes");
}

static int gcm_transform(void *context, uint8_t *out, const uint8_t *in, size_t size)
{
    int ignored;
    return !size || evp.update(context, out, &ignored, in, (int)size) > 0;
}

/* The header gives the nonce, and is authenticated. */
static int gcm_begin(void *context, const uint8_t *header, size_t size)
{
    return evp.init(context, NULL, NULL, NULL, header + NONCE, SAME_DIRECTION) > 0 &&
           gcm_transform(context, NULL, header, size);
}

static int gcm_write_tag(void *context, uint8_t *tag)
{
    int ignored;
    return evp.final(context, tag, &ignored) > 0 && evp.control(context, GET_TAG, TAG, tag) > 0;
}

static int gcm_check_tag(void *context, const uint8_t *tag)
{
    uint8_t copy[TAG];
    int ignored;
    return evp.control(context, SET_TAG, TAG, memcpy(copy, tag, TAG)) > 0 && evp.final(context, copy, &ignored) > 0;
}

/* A str's characters, where C code can read them without the GIL. */
#pragma once

#include <Python.h>

#include "features/documents.h"

/* Fills `view`, and returns a new reference to what owns its characters, or NULL on an error. */
static inline PyObject *view_text(PyObject *text, Text *view);

#ifndef Py_LIMITED_API

static inline PyObject *view_text(PyObject *text, Text *view) {
    int width = PyUnicode_IS_ASCII(text) ? 0 : PyUnicode_KIND(text);
    *view = (Text){PyUnicode_DATA(text), PyUnicode_GET_LENGTH(text), width};
    return Py_NewRef(text);
}

#else

/* The stable ABI shows a str's own memory only as UTF-8, and only if it is ASCII. Any other text
   is copied: its UTF-8 would stay cached in the caller's str, and cannot hold a lone surrogate. */
static inline PyObject *view_text(PyObject *text, Text *view) {
    static PyObject *method; /* that of str itself, since a subclass may override it */
    if (!method && !(method = PyObject_GetAttrString((PyObject *)&PyUnicode_Type, "isascii")))
        return NULL;
    PyObject *answer = PyObject_CallFunctionObjArgs(method, text, NULL);
    if (!answer) return NULL;
    bool is_ascii = answer == Py_True;
    Py_DECREF(answer);

    Py_ssize_t length = PyUnicode_GetLength(text);
    if (is_ascii) {
        *view = (Text){PyUnicode_AsUTF8AndSize(text, NULL), length, 0};
        return view->data ? Py_NewRef(text) : NULL;
    }
    PyObject *copy = PyBytes_FromStringAndSize(NULL, length * sizeof(Py_UCS4));
    if (!copy) return NULL;
    Py_UCS4 *characters = (Py_UCS4 *)PyBytes_AsString(copy);
    *view = (Text){PyUnicode_AsUCS4(text, characters, length, 0), length, sizeof(Py_UCS4)};
    if (!view->data) Py_CLEAR(copy);
    return copy;
}

#endif

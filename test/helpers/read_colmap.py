"""Prints as JSON what pycolmap finds in each model that is named.

It is a process of its own, because importing pycolmap installs handlers for signals.
"""

import json
import sys

import pycolmap


def contents(path):
    model = pycolmap.Reconstruction(path)
    (camera,) = model.cameras.values()
    stored = {number: point.error for number, point in model.points3D.items()}
    model.update_point_3d_errors()
    points = [
        {
            "xyz": point.xyz.tolist(),
            "rgb": point.color.tolist(),
            "stored error": stored[number],
            "error": point.error,
            "track agrees": [
                model.images[one.image_id].points2D[one.point2D_idx].point3D_id == number
                for one in point.track.elements
            ],
        }
        for number, point in sorted(model.points3D.items())
    ]
    images = {
        image.name: {
            "centre": image.projection_center().tolist(),
            "pixels": [one.xy.tolist() for one in image.points2D],
            "points": [model.points3D[one.point3D_id].xyz.tolist() for one in image.points2D],
        }
        for image in model.images.values()
    }
    return {
        "model": camera.model.name,
        "size": [camera.width, camera.height],
        "points": points,
        "images": images,
        "mean error": model.compute_mean_reprojection_error(),
    }


if __name__ == "__main__":
    print(json.dumps({path: contents(path) for path in sys.argv[1:]}))
